"""Proximal Newton with coordinate descent.

The *head* is the columns that a cached Gram matrix covers, and the *tail* is the others. An
iteration improves the head on that matrix, extrapolates, then improves the tail on the sparse
columns. A column enters the support in the tail, and joins the head once that pays.
"""

from collections.abc import Iterator

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.solvers.anderson import Anderson
from blitz_ooc.solvers.newton.head import GramUse, Head, QuadraticSolver
from blitz_ooc.solvers.newton.quadratic import minimize_cyclically
from blitz_ooc.solvers.settle import settle
from blitz_ooc.solvers.subproblem import Direction, Subproblem

_LEAST_ENTRANTS, _GROWTH = 100, 2
_GUEST_SHARE = 0.25  # Of the tail's non-zeros, for head columns that are solved with it.
# A tail of entrants needs few sweeps, as they soon join the head. One that has most of a large
# support is what convergence waits for.
_FEW_SWEEPS, _MANY_SWEEPS, _LONG_TAIL = 2, 6, 500
_WORK_PER_ENTRY = 3  # In the tail: a read and a write, on one thread.
_ITERATION_WORK = 3e5  # The interpreter's share.


def newton_steps(
    subproblem: Subproblem,
    use: GramUse = GramUse.WHERE_IT_PAYS,
    solve: QuadraticSolver = minimize_cyclically,
) -> Iterator[None]:
    """Yield after each iteration, until none lowers the objective."""
    head, anderson = Head(subproblem, use), Anderson(subproblem.terms.norms)
    start, spent = subproblem.weights.copy(), _ITERATION_WORK + subproblem.lengths.sum()
    while True:
        work, before = subproblem.workspace.work, subproblem.point
        violations = subproblem.terms.violations(subproblem.weights, subproblem.correlations)
        entrants = entrants_of(subproblem.weights, violations, _GROWTH)
        if head.update(entrants, spent):
            anderson.forget()
            start = subproblem.weights.copy()
        end, decrease = head.propose(solve, spent)
        guess = anderson.extrapolate(start, end)
        if guess is None or not subproblem.attempt(_towards(subproblem, guess), decrease / 2):
            if guess is not None:
                anderson.forget()
            if decrease > 0 and not subproblem.search(_towards(subproblem, end)):
                head.distrust()
        start = subproblem.weights.copy()
        tail = head.others(entrants)
        if len(tail):
            _improve_tail(subproblem, head.places, tail, violations)
        settle(subproblem)
        if subproblem.point is before and head.is_fresh:
            return
        spent = _ITERATION_WORK + subproblem.workspace.work - work
        yield


def descend(subproblem: Subproblem, places: Array, sweeps: float) -> None:
    """Take a Newton step in `places`, found by at most so many sweeps over their columns."""
    weights, workspace = subproblem.weights[places], subproblem.workspace

    def solve(part: tuple[int, Array | slice]) -> int:
        """Each output is solved as if the others stood still."""
        own, model = places[part[1]], subproblem.newton_model(part[0])
        terms, moved = subproblem.separable.take(own), subproblem.weights[own]
        work, columns = int((sweeps - 1) * subproblem.lengths[own].sum()), subproblem.columns[own]
        done = subproblem.block.descend(columns, model, terms.table(), terms.norms, moved, work)
        weights[part[1]] = moved
        return done

    workspace.work += _WORK_PER_ENTRY * sum(workspace.team.map(solve, subproblem.by_output(places)))
    subproblem.search(subproblem.direction(places, weights))


def _towards(subproblem: Subproblem, weights: Array) -> Direction:
    return subproblem.direction(np.arange(len(weights)), subproblem.terms.nearest(weights))


def entrants_of(weights: Array, violations: Array, growth: int = 1) -> Array:
    """Return the places of the worst violators among the zeros: up to `growth` for each weight."""
    entrants = np.flatnonzero((violations > 0) & (weights == 0))
    most = max(_LEAST_ENTRANTS, growth * int(np.count_nonzero(weights)))
    if len(entrants) > most:
        entrants = np.sort(entrants[np.argpartition(-violations[entrants], most)[:most]])
    return entrants


def _improve_tail(subproblem: Subproblem, head: Array, tail: Array, violations: Array) -> None:
    """A head column that the tail keeps upsetting must be solved with it, as a guest.

    The worst violators are such. So are the shortest, whose near-duplicates are in a long tail.
    """
    lengths, has_weight = subproblem.lengths, subproblem.weights != 0
    room = _GUEST_SHARE * lengths[tail].sum()

    def guests(places: Array, keys: Array) -> Array:
        places = places[np.argsort(keys[places], kind="stable")]
        return places[: np.cumsum(lengths[places]).searchsorted(room)]

    chosen = np.zeros(len(lengths), bool)
    chosen[tail] = chosen[guests(head, -violations)] = True
    if is_long := has_weight[tail].sum() > max(len(head), _LONG_TAIL):
        chosen[guests(head[has_weight[head]], lengths)] = True
    descend(subproblem, np.flatnonzero(chosen), _MANY_SWEEPS if is_long else _FEW_SWEEPS)
