"""The baselines of the Blitz paper's limited-memory comparison (§3.6)."""
