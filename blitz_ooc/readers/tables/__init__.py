"""Tables with named columns: delimited text and Parquet."""
