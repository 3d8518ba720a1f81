"""The out-of-core loop: the scan, the planner that picks τ, and checkpoints."""
