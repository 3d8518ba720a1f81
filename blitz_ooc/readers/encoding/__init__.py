"""From cells to features. Start at `encoder.py`."""
