"""Where the rows are: in this process or, in `distributed.rows`, on workers."""
