"""L2-regularised SVMs and quantile regression, by working sets of rows."""
