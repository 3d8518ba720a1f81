"""The tall plan's dual point, which is never held: how a pass makes it, and what is kept of it."""
