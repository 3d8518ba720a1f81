"""What lies on disk. See docs/store-format.md."""
