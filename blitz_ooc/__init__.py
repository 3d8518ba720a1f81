"""Certified sparse linear models on data far larger than memory."""
