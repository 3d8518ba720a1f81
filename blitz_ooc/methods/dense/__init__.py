"""Least squares on a small matrix, whose whole path is solved in one kernel."""
