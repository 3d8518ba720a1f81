"""Benchmarks of blitz-ooc, beside its peers and its own baselines."""
