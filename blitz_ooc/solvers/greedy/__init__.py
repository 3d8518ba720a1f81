"""Greedy coordinate descent."""
