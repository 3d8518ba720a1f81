"""Methods that read rows: the row-ordered copy of the data, and the L2 dual solver."""
