"""Choosing λ: the grid of a path, folds, and the validation curve."""
