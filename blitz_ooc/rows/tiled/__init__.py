"""Rows that stay on the disk, and come into memory a tile at a time."""
