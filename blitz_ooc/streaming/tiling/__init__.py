"""A working copy of a store, cut into tiles of rows."""
