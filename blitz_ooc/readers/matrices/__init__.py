"""Matrices, in the caller's memory or in a file."""
