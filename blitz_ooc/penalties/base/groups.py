"""Groups of features, and the group lasso's terms (BlitzWS §6.1.1)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import STEPS, Rounding, StepLimit
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.runtime.bisection import first_above
from blitz_ooc.runtime.jit import kernel


@dataclass(frozen=True, eq=False)
class Groups:
    """Runs of consecutive feature ids, each within one group. Any other id is a group alone."""

    firsts: Array  # Ascending.
    lengths: Array
    numbers: Array  # Each run's group.
    sizes: Array  # Σp² over the features listed for each group: their number, without factors.

    def listed(self, ids: Array) -> Array:
        """Return the group of each id, or −1 if it is not listed."""
        return _look_up(self.firsts, self.lengths, self.numbers, ids, np.empty(len(ids), np.int64))

    def with_factors(self, ids: Array, factors: Array) -> Self:
        """Weigh some ascending ids in the `sizes`. Those with a factor of 0 leave their groups."""
        listed, sizes = self.listed(ids), self.sizes.copy()
        ids, factors, listed = (each[listed >= 0] for each in (ids, factors, listed))
        np.subtract.at(sizes, listed, 1)
        np.add.at(sizes, listed, factors**2)
        if not len(free := ids[factors == 0]):
            return replace(self, sizes=sizes)
        # A run now ends at its first free id, and what follows each of those is a run of its own.
        runs, lengths = self.firsts.searchsorted(free, "right") - 1, self.lengths.copy()
        offsets = (free - self.firsts[runs]).astype(np.int64)
        stops = np.where(np.diff(runs, append=-1) == 0, np.roll(offsets, -1), lengths[runs])
        np.minimum.at(lengths, runs, offsets.astype(lengths.dtype))
        rests = stops - offsets - 1
        places, some = runs[rests > 0] + 1, rests > 0
        return type(self)(
            np.insert(self.firsts, places, free[some] + np.uint64(1)),
            np.insert(lengths, places, rests[some]),
            np.insert(self.numbers, places, self.numbers[runs[some]]),
            sizes,
        )

    def among(self, ids: Array) -> tuple[Array, Array]:
        """Number the groups of these ids from 0. Return each id's number, and each one's group.

        That is negative for an id that is not listed.
        """
        listed = self.listed(ids)
        steps = listed[1:] - listed[:-1]
        if len(ids) and listed[0] >= 0 and steps.min(initial=0) >= 0:  # Sorted already.
            is_first = np.append(True, steps > 0)
            return is_first.cumsum() - 1, listed[is_first]
        keys = np.where(listed < 0, -1 - np.arange(len(ids)), listed)
        found, numbers = np.unique(keys, return_inverse=True)
        return numbers, found

    def rank(self, ids: Array, distances: Array) -> tuple[Array, Array]:
        """Order columns by their groups' distances. Return the order, and where groups end in it.

        The second has, for each place in the order, the last place of the same group.
        """
        numbers, _ = self.among(ids)
        order = np.lexsort((numbers, distances))
        lasts = np.flatnonzero(np.diff(numbers[order], append=-1))
        return order, np.repeat(lasts, np.diff(lasts, prepend=-1))


@dataclass(frozen=True, kw_only=True)
class GroupLasso(SeparableTerms):
    """Σ_g bound_g·‖w_g‖ + ½ Σ l2_j·w_j². Without L2, its dual needs ‖A_gᵀx‖ ≤ bound_g.

    A column has its group's pull and distance, so that whatever ranks columns ranks groups. What
    is inherited holds for a column that is a group alone, as every free one is.
    """

    group: Array  # Each column's, numbered from 0.
    bounds: Array
    radii: Array  # Frobenius norms: unlike the longest column's, they bound the spectral norms.

    @classmethod
    def joining(cls, columns: Terms, group: Array, least: Array | float, strength: float) -> Self:
        """Join the elastic net's terms at λ = `strength` into groups.

        A bound is √Σ l1² over the usable columns, or λ·`least`, which also counts those not here.
        """
        l1, (bounds, radii) = np.empty(len(group)), np.zeros((2, group.max(initial=-1) + 1))
        least = np.zeros(len(bounds)) + least
        _join((columns.l1, columns.norms), group, least, float(strength), (l1, bounds, radii))
        return cls(l1, columns.l2, columns.norms, group=group, bounds=bounds, radii=radii)

    def sums(self, values: Array) -> Array:
        """Return each group's sum of a figure of its columns."""
        return np.bincount(self.group, values, len(self.bounds)).astype(float, copy=False)

    def sizes(self, values: Array) -> Array:
        """Return each group's Euclidean norm of a figure of its columns."""
        return np.asarray(np.sqrt(self.sums(values * values)))

    def spread(self, values: Array) -> Array:
        return np.asarray(self.sums(values)[self.group])

    def derivatives(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return u = w/‖w‖, the gradient, and b of the Hessian b·(I − uuᵀ) + l2. No ‖w‖ is 0."""
        sizes = self.sizes(weights)[self.group]
        return weights / sizes, self.l1 * (weights / sizes) + self.l2 * weights, self.l1 / sizes

    def by_group(self) -> tuple[Array, Array]:
        """Return an order of the columns, and where each group starts and the last ends in it."""
        return np.argsort(self.group, kind="stable"), np.cumsum(np.bincount(self.group + 1))

    def prox(self, pulled: Array, curvatures: Array) -> Array:
        (order, starts), weights = self.by_group(), np.empty(len(pulled))
        pulled = np.where(self.usable, pulled, 0.0)[order]
        weights[order] = _prox(
            starts, self.bounds, pulled, (curvatures + self.l2)[order], weights.copy()
        )
        return weights

    def whole(self, marked: Array) -> Array:
        chosen = np.zeros(len(self.bounds), bool)
        chosen[self.group[marked]] = True
        return chosen[self.group]

    def take(self, columns: Array | slice) -> Self:
        kept = np.zeros(len(self.bounds), bool)
        kept[self.group[columns]] = True
        return replace(
            self, l1=self.l1[columns], l2=self.l2[columns], norms=self.norms[columns],
            group=(np.cumsum(kept) - 1)[self.group[columns]],
            bounds=self.bounds[kept], radii=self.radii[kept],
        )  # fmt: skip

    def value(self, weights: Array) -> float:
        sizes = self.sizes(weights)
        ridge = (self.l2 * weights * weights).sum() / 2
        return float((self.bounds[sizes > 0] * sizes[sizes > 0]).sum() + ridge)

    def change(self, old: Array, new: Array) -> float:
        both, squares = self.sizes(old) + self.sizes(new), (new - old) * (new + old)
        rises = self.sums(squares)[both > 0] / both[both > 0]
        return float((self.bounds[both > 0] * rises).sum() + (self.l2 * squares).sum() / 2)

    def pulls(self, correlations: Array) -> Array:
        return np.asarray((self._scaled_pulls(correlations) * self.radii)[self.group])

    def violations(self, weights: Array, correlations: Array) -> Array:
        """In a group with weights the penalty is smooth, so each column has its own."""
        sizes, limits = self.sizes(weights), self.bounds / self.radii
        shrinking = np.divide(self.bounds, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        slopes = (correlations + (shrinking[self.group] + self.l2) * weights) * self.usable
        excesses = np.maximum(self._scaled_pulls(correlations) - limits, 0)
        return np.where(sizes[self.group] > 0, np.abs(slopes) / self.norms, excesses[self.group])

    def step_limit(self, at_x: Array, at_y: Array, rounding: Rounding) -> StepLimit:
        if len(faint := np.flatnonzero(self.l1 <= rounding.faint * self.norms)):
            shares = np.where(self.l1[faint] > 0, rounding.slack, rounding.equality)
            at_x, slacks = at_x.copy(), shares * self.norms[faint]
            at_x[faint] -= at_x[faint].clip(-slacks, slacks)
        if not self.l2.any():
            if (self._scaled_pulls(at_x) <= self.bounds / self.radii).all():
                return StepLimit()
            return self._constrained(self._scaled(at_x), self._scaled(at_y))
        is_curved, costs = self.l2 > 0, np.zeros(len(STEPS))
        limit = self._constrained(self._scaled(at_x * ~is_curved), self._scaled(at_y * ~is_curved))
        is_over = is_curved & (self.distances(at_x, at_y, 0.0, 1.0) < 0)
        if len(over := np.flatnonzero(is_over)):
            some = self.take(over)
            order, starts = some.by_group()
            at_x, at_y, l2 = at_x[over[order]], at_y[over[order]], some.l2[order]
            for k, step in enumerate(STEPS):
                weights = _prox(starts, some.bounds, step * at_x + (1 - step) * at_y, l2, l2.copy())
                costs[k] = (l2 * weights * weights).sum() / 2  # The conjugate, at its maximiser.
        return replace(limit, costs=costs)

    def distances(self, at_x: Array, at_y: Array, near: float, far: float) -> Array:
        pulls = [self._scaled_pulls(at_y + share * (at_x - at_y)) for share in {near, far}]
        distances = self.bounds / self.radii - np.max(pulls, axis=0)
        return np.asarray(np.where(self.bounds > 0, distances, -np.inf)[self.group])

    def _constrained(self, at_x: Array, at_y: Array) -> StepLimit:
        """Return how far the groups' balls let y move, from `_scaled` correlations."""
        pulls, limits = self.sizes(at_x), self.bounds / self.radii
        over = np.flatnonzero(pulls > limits)
        if not len(over):
            return StepLimit()
        # The way from y leaves the ball at a root of ‖y + t·u‖² = limit², for a unit vector u.
        spans = self.sizes(at_x - at_y)[over].clip(1e-300)
        outward = self.sums(at_y * (at_x - at_y))[over] / spans
        slack = np.maximum(limits[over] ** 2 - self.sums(at_y * at_y)[over], 0)
        far_root = np.sqrt(outward**2 + slack) + np.abs(outward)
        reach = np.where(outward > 0, slack / far_root.clip(1e-300), far_root)
        step = float((np.minimum(reach, spans) / spans).min())
        return StepLimit(step, float((limits[over] / pulls[over]).min()))

    def _scaled_pulls(self, correlations: Array) -> Array:
        """Return each group's norm of the `_scaled` correlations."""
        return _pull(correlations, self.l1, self.group, self.radii, np.zeros(len(self.bounds)))

    def _scaled(self, correlations: Array) -> Array:
        """Return the usable columns' correlations over their radii, which are safe to square."""
        return np.where(self.usable, correlations / self.radii[self.group], 0.0)


@kernel
def group_prox(pulled: Array, curvatures: Array, bound: float, weights: Array) -> None:
    """Fill in the `weights` that minimise Σ ½·curvature·w² − pulled·w + ‖w‖·bound.

    t = ‖w‖/bound solves Σ (pulled/bound)²/(curvature·t + 1)² = 1. The sum to the power −½ is
    concave in t, so Newton's method rises to the root from 0.
    """
    size = 0.0
    for _ in range(100 if bound > 0 else 0):
        squares = slope = 0.0
        for j in range(len(pulled)):
            damped = 1 / (curvatures[j] * size + 1)
            square = (pulled[j] / bound * damped) ** 2
            squares += square
            slope += square * curvatures[j] * damped
        if squares <= 1:
            break
        step = (np.sqrt(squares) - 1) * (squares / slope)
        size += step
        if step <= 1e-15 * size:
            break
    for j in range(len(pulled)):
        share = size / (curvatures[j] * size + 1) if bound > 0 else 1 / curvatures[j]
        weights[j] = pulled[j] * share


@kernel
def _join(
    columns: tuple[Array, Array], group: Array, least: Array, strength: float,
    out: tuple[Array, Array, Array],
) -> None:  # fmt: skip
    (own_l1, norms), (l1, bounds, radii) = columns, out
    for j in range(len(group)):
        if own_l1[j] < np.inf:
            radii[group[j]] += norms[j] ** 2
            bounds[group[j]] += (own_l1[j] / strength) ** 2
    for g in range(len(bounds)):
        bounds[g] = strength * max(np.sqrt(bounds[g]), least[g]) if radii[g] > 0 else np.inf
        radii[g] = np.sqrt(radii[g]) if radii[g] > 0 else 1.0
    for j in range(len(group)):
        l1[j] = bounds[group[j]] if own_l1[j] < np.inf else np.inf


@kernel
def _pull(correlations: Array, l1: Array, group: Array, radii: Array, sizes: Array) -> Array:
    for j in range(len(group)):
        if l1[j] < np.inf:
            sizes[group[j]] += (correlations[j] / radii[group[j]]) ** 2
    for g in range(len(sizes)):
        sizes[g] = np.sqrt(sizes[g])
    return sizes


@kernel
def _prox(starts: Array, bounds: Array, pulled: Array, curvatures: Array, weights: Array) -> Array:
    for group in range(len(bounds)):
        own = slice(starts[group], starts[group + 1])
        group_prox(pulled[own], curvatures[own], bounds[group], weights[own])
    return weights


@kernel
def _look_up(firsts: Array, lengths: Array, numbers: Array, ids: Array, groups: Array) -> Array:
    after = 0  # The number of runs that start at or before the id. It seldom moves far.
    for k in range(len(ids)):
        low, high = 0, len(firsts)
        if after == 0 or firsts[after - 1] <= ids[k]:
            low = after
            if after + 4 < high and firsts[after + 4] > ids[k]:
                high = after + 4
        after = first_above(firsts, ids[k], low, high)
        is_listed = after > 0 and ids[k] - firsts[after - 1] < lengths[after - 1]
        groups[k] = numbers[after - 1] if is_listed else -1
    return groups
