"""The sparse encoding, and its kernels."""
