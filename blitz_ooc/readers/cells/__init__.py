"""A table's cells in blocks, whatever format they came in, and the values that they spell."""
