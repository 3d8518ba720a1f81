"""The head of a Newton model: the columns that the cached Gram matrix covers.

Adding columns and refreshing the matrix are both purchases. One is made when the work lost for
want of it, the *regret*, has come to its price.
"""

from collections.abc import Callable
from enum import Enum, auto
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import LANES
from blitz_ooc.solvers.newton.gram_cache import extension_work
from blitz_ooc.solvers.newton.quadratic import Quadratic
from blitz_ooc.solvers.subproblem import Subproblem

# Given a model, an allowance of work and spare bytes, it lowers the model and returns its work.
QuadraticSolver: TypeAlias = Callable[[Quadratic, float, int], float]

_SMALL_HEAD = 192  # Up to here, double precision costs little.
_FEW_ENTRIES, _MANY_STEPS = 10**6, 15  # With more entries, it waits for signs of need.
_FAR_MEAN = 1e-3  # A variance below this share of the mean square cancels in single precision.
_DIVERGED = 1e30  # A promise, over the objective, from a matrix that rounding left indefinite.
_SLACK = 1.3  # Columns without a weight stay until the head is this much larger than it need be.
_NEAR = 0.97  # A pull, over its bound, from which a column may well enter.
# A head ends slow convergence only if it covers nearly all of the support. When that costs
# too much, it takes only the columns that are cheaper to update there than in the tail.
_WHOLE_HEAD = 2500
_LANES_PER_ENTRY, _LANES_PER_ENTRY_PAST_THAT = 16, 1
_TAIL_REGRET = 3  # The work lost, over that spent, while long columns wait in the tail.
_STALE_REGRET = 1  # The same, for each unit of the share of curvature that the matrix misses.


class GramUse(Enum):
    """Which columns join the head, as far as memory allows."""

    NEVER = auto()
    WHERE_IT_PAYS = auto()
    ALWAYS = auto()


class Head:
    """Keeps the Gram cache in step with one subproblem. `places` are in the cache's order."""

    places: Array

    def __init__(self, subproblem: Subproblem, use: GramUse) -> None:
        self._subproblem, self._cache = subproblem, subproblem.workspace.gram
        self._use = use
        self._ids = subproblem.block.ids[subproblem.columns]
        self._factor, self._regret, self.is_fresh = 1.0, 0.0, False
        if self._cache.problem is not subproblem.problem:
            self._cache.reset(subproblem.problem, subproblem.model_curvatures(), True)
        self._retain(np.isin(self._cache.ids, self._ids))

    def others(self, entrants: Array) -> Array:
        """Return the places that are in the support or entering it, and not in the head."""
        wanted = self._subproblem.weights != 0
        wanted[entrants] = True
        wanted[self.places] = False
        return np.flatnonzero(wanted)

    def distrust(self) -> None:
        """Have the matrix rebuilt, unless it just was."""
        if not self.is_fresh:
            self._cache.regret = np.inf

    def update(self, entrants: Array, spent: float) -> bool:
        """Refresh or extend the matrix if that is due; return whether it changed."""
        subproblem, cache = self._subproblem, self._cache
        n_rows, lengths = subproblem.rows.n_rows, subproblem.lengths
        curvatures = subproblem.model_curvatures()
        self._factor, staleness = cache.drift(curvatures)
        self.is_fresh = staleness < 1e-3 or not len(self.places)
        cache.regret += spent * min(_STALE_REGRET * staleness, 1)
        active = self.places[subproblem.weights[self.places] != 0]
        if self._use is not GramUse.ALWAYS:
            active = active[2 * self._worth(active) > len(active)]
        rebuilding = extension_work(0, lengths[active], n_rows)
        refresh = not self.is_fresh and cache.regret >= rebuilding

        joining = self._candidates(entrants)
        self._regret += _TAIL_REGRET * spent if len(joining) else 0
        price = extension_work(float(lengths[self.places].sum()), lengths[joining], n_rows)
        is_due = self._regret >= price or self._use is GramUse.ALWAYS
        if not (refresh or (is_due and len(joining))):
            return False
        self._regret = 0.0
        wanted = np.concatenate((active, joining))
        small = len(wanted) <= _SMALL_HEAD
        is_cheap = lengths[wanted].sum() <= _FEW_ENTRIES or subproblem.effort.steps >= _MANY_STEPS
        precise = (small and is_cheap) or has_far_mean(subproblem, wanted)
        is_converted = precise != cache.precise and (precise or not small)
        if refresh or not len(self.places) or is_converted:
            cache.reset(subproblem.problem, curvatures, precise)
            self.places, joining = np.empty(0, np.intp), wanted
            self._factor, self.is_fresh = 1.0, True
        elif len(self.places) + len(joining) > min(len(cache.storage), _SLACK * len(wanted)):
            self._retain(subproblem.weights[self.places] != 0)
        joining = self._padded(joining)[: len(cache.storage) - len(self.places)]
        self.places = join_gram(subproblem, self.places, joining)
        return True

    def propose(self, solve: QuadraticSolver, allowance: float) -> tuple[Array, float]:
        """Return all weights after a solve for the head's, and the decrease that promises."""
        subproblem, places, scales = self._subproblem, self.places, self._cache.scales
        weights = subproblem.weights.copy()
        if not len(places):
            return weights, 0.0
        terms, slopes = subproblem.separable.take(places), subproblem.correlations[places]
        start, per_unit = weights[places] / scales, scales / self._factor
        scaled = terms.in_units(scales, self._factor)
        model = Quadratic(self._cache.storage, slopes * per_unit, start.copy(), scaled)
        with np.errstate(over="ignore", invalid="ignore"):
            subproblem.workspace.work += solve(model, allowance, self._cache.scratch_bytes)
            new = terms.nearest(model.weights * scales)
            new = np.where(model.weights == start, weights[places], new)
            rise = (slopes + model.gradient / per_unit) @ (new - weights[places]) / 2
            decrease = -float(rise) - terms.change(weights[places], new)
        if not abs(decrease) <= _DIVERGED * subproblem.objective:
            return weights, 0.0
        weights[places] = new
        return weights, max(decrease, 0.0)

    def _candidates(self, entrants: Array) -> Array:
        """Return the tail's columns that may join the head and fit, longest first."""
        if self._use is GramUse.NEVER:
            return entrants[:0]
        subproblem, always = self._subproblem, self._use is GramUse.ALWAYS
        places = self.others(entrants if always else entrants[:0])
        places = places[np.argsort(-subproblem.lengths[places], kind="stable")]
        sizes = np.count_nonzero(subproblem.weights[self.places]) + np.arange(len(places))
        worthy = always | (self._worth(places) > sizes)
        room = self._cache.capacity(self._cache.precise and len(self.places) > _SMALL_HEAD)
        return np.asarray(places[worthy & (sizes < room)])

    def _worth(self, places: Array) -> Array:
        """Return, for each column, the size of head up to which it is worth a place there."""
        is_small = np.count_nonzero(self._subproblem.weights) <= _WHOLE_HEAD
        lanes = _LANES_PER_ENTRY if is_small else _LANES_PER_ENTRY_PAST_THAT
        return np.asarray(self._subproblem.lengths[places] * lanes)

    def _padded(self, joining: Array) -> Array:
        """Fill the last panel's spare lanes, which cost nothing, with the likeliest entrants."""
        subproblem = self._subproblem
        if len(self.places) + len(joining) <= _SMALL_HEAD:
            return joining
        nearness = subproblem.terms.pressures(subproblem.correlations)
        nearness[self.places] = nearness[joining] = 0
        near = np.flatnonzero(nearness > _NEAR)
        near = near[self._worth(near) > len(self.places)]
        return np.append(joining, near[np.argsort(-nearness[near])[: -len(joining) % LANES]])

    def _retain(self, kept: Array) -> None:
        self._cache.keep(kept)
        self.places = self._ids.searchsorted(self._cache.ids)


def join_gram(subproblem: Subproblem, members: Array, joining: Array) -> Array:
    """Add places to the cached Gram matrix, which has `members`. Return all, in its order."""
    lengths, workspace = subproblem.lengths, subproblem.workspace
    # A column is read for each panel from its own on, so the long ones go last.
    joining = joining[np.argsort(lengths[joining], kind="stable")]
    entries = float(lengths[members].sum())
    workspace.work += extension_work(entries, lengths[joining], subproblem.rows.n_rows)
    members, scales = np.concatenate((members, joining)), 1 / subproblem.terms.norms[joining]
    workspace.gram.extend(subproblem.block, subproblem.columns[members], scales)
    return members


def has_far_mean(subproblem: Subproblem, places: Array) -> bool:
    """Whether the Gram matrix of these places needs double precision for their centring."""
    rows = subproblem.rows
    dense = places[2 * subproblem.lengths[places] > rows.n_rows]
    if not (subproblem.problem.intercept and len(dense)):
        return False
    sums = subproblem.correlate(rows.weigh(np.ones(rows.n_rows)), dense)
    variances = subproblem.terms.norms[dense] ** 2
    return bool((variances < _FAR_MEAN * sums**2 / rows.total).any())
