"""The baselines of the Blitz paper's comparisons (§3.6 and §3.7). A file's name is a `--solver`."""
