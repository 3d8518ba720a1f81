"""Making, growing and compacting a store."""
