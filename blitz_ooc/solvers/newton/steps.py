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

import os

E = lambda k, d: float(os.environ.get(k, d))
_LEAST_ENTRANTS = 100
_GUEST_SHARE = E("GS", 0.25)  # Of the tail's non-zeros, for head columns that are solved with it.
_LONG_TAIL = 500
_TAIL_SWEEPS = 3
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
        entrants = entrants_of(subproblem.weights, violations)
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
        if len(tail) and subproblem.rows.local:  # Sparse descent needs whole columns.
            # A head column that the tail keeps upsetting must be solved with it.
            guests = _worst(head.places, violations, subproblem.lengths, tail)
            sweeps = E("FEW", 2)
            if np.count_nonzero(subproblem.weights[tail]) > max(len(head.places), _LONG_TAIL):
                guests, sweeps = (
                    np.union1d(guests, _shortest(subproblem, head.places, tail)),
                    E("SW", 6),
                )
            descend(subproblem, np.sort(np.concatenate((tail, guests))), sweeps)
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


def entrants_of(weights: Array, violations: Array) -> Array:
    """Return the places of the worst violators among the zeros: at most enough to double."""
    entrants = np.flatnonzero((violations > 0) & (weights == 0))
    most = max(_LEAST_ENTRANTS, int(np.count_nonzero(weights)))
    if len(entrants) > most:
        entrants = np.sort(entrants[np.argpartition(-violations[entrants], most)[:most]])
    return entrants


def _shortest(subproblem: Subproblem, places: Array, tail: Array) -> Array:
    """Return the shortest of `places` that have weights. The tail has their near-duplicates."""
    places, lengths = places[subproblem.weights[places] != 0], subproblem.lengths
    return _first(places[np.argsort(lengths[places], kind="stable")], lengths, tail)


def _worst(places: Array, violations: Array, lengths: Array, tail: Array) -> Array:
    """Return the worst violators among `places`, with a small share of the tail's non-zeros."""
    return _first(places[np.argsort(-violations[places])], lengths, tail)


def _first(places: Array, lengths: Array, tail: Array) -> Array:
    return places[: np.cumsum(lengths[places]).searchsorted(_GUEST_SHARE * lengths[tail].sum())]
