"""The exact finish of an ill-conditioned subproblem."""
