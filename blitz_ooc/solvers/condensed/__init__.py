"""The subproblem of tall data, in which most rows are condensed into a Gram matrix."""
