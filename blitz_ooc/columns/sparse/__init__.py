"""Columns as their non-zeros."""
