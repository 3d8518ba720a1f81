"""The penalties. Each file or folder here but `base` is a value of `--penalty`."""
