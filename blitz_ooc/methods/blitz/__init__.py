"""Limited-memory Blitz, on columns."""
