"""Files that go with the data: labels, weights, penalty factors and groups."""
