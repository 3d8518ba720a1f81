"""A job, whatever its method: its budget, stopping rules, checkpoints, values of λ and folds."""
