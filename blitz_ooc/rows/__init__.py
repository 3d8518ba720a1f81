"""Where the rows are: in memory, or in tiles on the disk."""
