"""From a table's cells to features, whatever format the cells came in."""
