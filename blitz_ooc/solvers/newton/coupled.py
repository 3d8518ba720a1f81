"""Proximal Newton for a loss that couples rows or classes.

Coordinate descent sees only the Hessian's diagonal, which is enough to decide which weights are 0.
The others then take a true Newton step.
"""

from collections.abc import Iterator

import numpy as np

from blitz_ooc.solvers.newton.smooth import smooth_step
from blitz_ooc.solvers.newton.steps import descend, entrants_of
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Subproblem

_SWEEPS = 3
_REDUCTION = 0.05  # Of the Newton system's residual.


def coupled_steps(subproblem: Subproblem) -> Iterator[None]:
    """Yield after each iteration, until none lowers the objective."""
    while True:
        terms, before = subproblem.separable, subproblem.point
        is_moving = subproblem.weights != 0
        violations = terms.violations(subproblem.weights, subproblem.correlations)
        is_moving[entrants_of(subproblem.weights, violations)] = True
        descend(subproblem, np.flatnonzero(is_moving), _SWEEPS)
        if len(places := np.flatnonzero(terms.is_smooth(subproblem.weights))):
            slopes = subproblem.correlate(subproblem.point.dual, places)
            weights = smooth_step(subproblem, places, slopes, _REDUCTION)
            subproblem.search(subproblem.direction(places, weights))
        settle(subproblem)
        if subproblem.point is before:
            return
        yield
