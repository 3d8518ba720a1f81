"""Blitz for tall data: the state is the weights, and nothing is kept for each row."""
