"""The row-ordered copy of the data, for the methods that read rows."""
