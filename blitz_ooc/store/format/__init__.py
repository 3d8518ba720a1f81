"""What lies on disk. See docs/reference/formats.md."""
