"""What all work runs on: compiled kernels, threads, the memory budget and files."""
