"""Groups of features, and the group lasso's terms (BlitzWS §6.1.1)."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Rounding, StepLimit
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.runtime.bisection import first_above
from blitz_ooc.runtime.jit import kernel


@dataclass(frozen=True, eq=False)
class Groups:
    """Runs of consecutive feature ids, each within one group. Any other id is a group alone."""

    firsts: Array  # Ascending.
    lengths: Array
    numbers: Array  # Each run's group.
    sizes: Array  # The features listed for each group.

    def listed(self, ids: Array) -> Array:
        """Return the group of each id, or −1 if it is not listed."""
        return _look_up(self.firsts, self.lengths, self.numbers, ids, np.empty(len(ids), np.int64))

    def among(self, ids: Array) -> tuple[Array, Array]:
        """Number the groups of these ids from 0. Return each id's number, and each group's size."""
        listed = self.listed(ids)
        keys = np.where(listed < 0, -1 - np.arange(len(ids)), listed)
        found, numbers = np.unique(keys, return_inverse=True)
        sizes = np.ones(len(found))
        sizes[found >= 0] = self.sizes[found[found >= 0]]
        return numbers, sizes

    def rank(self, ids: Array, distances: Array) -> tuple[Array, Array]:
        """Order columns by their groups' distances. Return the order, and where groups end in it.

        The second has, for each place in the order, the last place of the same group.
        """
        numbers, _ = self.among(ids)
        order = np.lexsort((numbers, distances))
        lasts = np.flatnonzero(np.diff(numbers[order], append=-1))
        return order, np.repeat(lasts, np.diff(lasts, prepend=-1))


@dataclass(frozen=True, kw_only=True)
class GroupLasso(Terms):
    """Σ_g bound_g·‖w_g‖, over whole groups. Its dual has a constraint ‖A_gᵀx‖ ≤ bound_g for each.

    A column has its group's pull and distance, so that whatever ranks columns ranks groups.
    """

    group: Array  # Each column's, numbered from 0.
    bounds: Array
    radii: Array  # Frobenius norms: unlike the longest column's, they bound the spectral norms.

    @classmethod
    def of(cls, columns: Terms, group: Array, sizes: Array | None, strength: float) -> Self:
        """Join the lasso's terms at λ = `strength` into groups.

        A bound is λ·√Σσ², over the usable columns, or λ·√size if `sizes` are given.
        """
        usable = columns.usable
        radii = np.sqrt(np.bincount(group, usable * columns.norms**2))
        if sizes is None:
            sizes = np.bincount(group, np.where(usable, columns.l1 / strength, 0) ** 2)
        bounds = np.where(radii > 0, strength * np.sqrt(sizes), np.inf)
        return cls(
            np.where(usable, bounds[group], np.inf), columns.l2, columns.norms,
            group=group, bounds=bounds, radii=np.where(radii > 0, radii, 1.0),
        )  # fmt: skip

    def sums(self, values: Array) -> Array:
        """Return each group's sum of a figure of its columns."""
        return np.bincount(self.group, values, len(self.bounds)).astype(float, copy=False)

    def sizes(self, values: Array) -> Array:
        """Return each group's Euclidean norm of a figure of its columns."""
        return np.asarray(np.sqrt(self.sums(values * values)))

    def spread(self, values: Array) -> Array:
        """Return, for each column, its group's sum of a figure."""
        return np.asarray(self.sums(values)[self.group])

    def derivatives(self, weights: Array) -> tuple[Array, Array, Array]:
        """Return u = w/‖w‖, the gradient, and the b of the Hessian b·(I − uuᵀ). No ‖w‖ is 0."""
        sizes = self.sizes(weights)[self.group]
        return weights / sizes, self.l1 * (weights / sizes), self.l1 / sizes

    def whole(self, marked: Array) -> Array:
        chosen = np.zeros(len(self.bounds), bool)
        chosen[self.group[marked]] = True
        return chosen[self.group]

    def take(self, columns: Array) -> Self:
        kept = np.zeros(len(self.bounds), bool)
        kept[self.group[columns]] = True
        return replace(
            self, l1=self.l1[columns], l2=self.l2[columns], norms=self.norms[columns],
            group=(np.cumsum(kept) - 1)[self.group[columns]],
            bounds=self.bounds[kept], radii=self.radii[kept],
        )  # fmt: skip

    def value(self, weights: Array) -> float:
        sizes = self.sizes(weights)
        return float((self.bounds[sizes > 0] * sizes[sizes > 0]).sum())

    def change(self, old: Array, new: Array) -> float:
        both = self.sizes(old) + self.sizes(new)
        rises = self.sums((new - old) * (new + old))[both > 0] / both[both > 0]
        return float((self.bounds[both > 0] * rises).sum())

    def pulls(self, correlations: Array) -> Array:
        return np.asarray((self.sizes(self._scaled(correlations)) * self.radii)[self.group])

    def violations(self, weights: Array, correlations: Array) -> Array:
        sizes, limits = self.sizes(weights), self.bounds / self.radii
        shrinking = np.divide(limits, sizes, out=np.zeros(len(sizes)), where=sizes > 0)
        slopes = self.sizes(self._scaled(correlations) + shrinking[self.group] * weights)
        return np.asarray(np.where(sizes > 0, slopes, np.maximum(slopes - limits, 0))[self.group])

    def step_limit(self, at_x: Array, at_y: Array, rounding: Rounding) -> StepLimit:
        if len(faint := np.flatnonzero(self.l1 <= rounding.faint * self.norms)):
            at_x, slacks = at_x.copy(), rounding.slack * self.norms[faint]
            at_x[faint] -= at_x[faint].clip(-slacks, slacks)
        at_x, at_y = self._scaled(at_x), self._scaled(at_y)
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

    def distances(self, at_x: Array, at_y: Array, near: float, far: float) -> Array:
        pulls = [self.sizes(self._scaled(at_y + share * (at_x - at_y))) for share in {near, far}]
        return np.asarray((self.bounds / self.radii - np.max(pulls, axis=0))[self.group])

    def _scaled(self, correlations: Array) -> Array:
        """Return the usable columns' correlations over their radii, which are safe to square."""
        return np.where(self.usable, correlations / self.radii[self.group], 0.0)


@kernel
def size_of_prox(pulled: Array, curvatures: Array, stiffness: float, bound: float) -> float:
    """Return ‖w‖ at the minimum of Σ ½κ·curvature·w² − pulled·w + ‖w‖·bound, over `bound`.

    That t solves Σ (pulled/bound)²/(κ·curvature·t + 1)² = 1. The sum to the power −½ is concave
    in t, so Newton's method rises to the root from 0.
    """
    size = 0.0
    for _ in range(100):
        squares = slope = 0.0
        for j in range(len(pulled)):
            curvature = stiffness * curvatures[j]
            damped = 1 / (curvature * size + 1)
            square = (pulled[j] / bound * damped) ** 2
            squares += square
            slope += square * curvature * damped
        if squares <= 1:
            break
        step = (np.sqrt(squares) - 1) * (squares / slope)
        size += step
        if step <= 1e-15 * size:
            break
    return size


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
