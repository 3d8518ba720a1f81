"""The losses. Each file or folder here but `base` is a value of `--loss`."""
