"""Proximal Newton, the default subsolver."""
