"""In-memory Blitz: Algorithm 2 of the Blitz paper, on the dual, with BlitzWS's regions.

x is the gradient of the loss at the current weights, and y a dual point that is feasible for
every column of the subproblem.
"""
