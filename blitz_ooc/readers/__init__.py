"""Input formats: text, tables and matrices in, blocks of rows out. See `reader.open_rows`."""
