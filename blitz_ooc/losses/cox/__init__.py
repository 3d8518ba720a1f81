"""Cox's partial likelihood, with Breslow's rule for ties. Its kernel is imported on use."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.log_link import finite_exp
from blitz_ooc.losses.base.loss import Loss, Point

if TYPE_CHECKING:
    from blitz_ooc.rows.base import RowVectors


class _Risks(NamedTuple):
    """e^z, over the greatest that is at risk at each time, so that nothing overflows."""

    shortfalls: Array  # Each row's score, less that greatest score at its own time.
    of_rows: Array  # s·e^z
    totals: Array  # Over the rows at risk at each time.
    decays: Array  # From the unit of the time before.


class Cox(Loss):
    """Σ_t D_t·log Σ s_k·e^(z_k) − Σ s_i·z_i, over the events i, of weight D_t at each time t.

    The inner sum is over the rows at risk, whose times are t or later. Only the order of times
    matters, so whole-number `targets` are taken for their ranks.
    """

    smoothness, reach, lower_bound = math.inf, 1.5, 0.0
    couples_rows, metric, extra_vectors = True, "deviance", 8

    def __post_init__(self) -> None:
        self._times = _ranks(self.targets)
        events = np.ones(len(self.targets)) if self.events is None else self.events.copy()
        self._own = self.rows.weigh(events)  # Each row's share of the events.
        self._events = np.bincount(self._times, self._own)
        self.least = float(_x_log_x(self._events).sum())  # The saturated model's loss.

    @classmethod
    def prepared(cls, vectors: "RowVectors") -> "RowVectors":
        return vectors._replace(labels=_ranks(vectors.labels))

    @classmethod
    def invalid_label(cls, labels: Array) -> tuple[int, str] | None:
        return (int((labels < 0).argmax()), "is a negative time") if (labels < 0).any() else None

    @classmethod
    def has_event(cls, vectors: "RowVectors") -> Array:
        return np.ones(len(vectors.labels), bool) if vectors.events is None else vectors.events > 0

    @staticmethod
    def link(scores: Array) -> Array:
        return finite_exp(scores)

    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        raise TypeError("a row has no Cox loss of its own")

    def conjugates(self, duals: Array) -> Array:
        raise TypeError("a row has no Cox loss of its own")

    def at(self, scores: Array) -> Point:
        """The curvatures are the rows' expected events, which bound the Hessian."""
        scores = np.require(scores, requirements=["C", "W"])
        risks = self._risks(scores)
        expected = self._spread(risks, self._events)
        shares = np.divide(
            risks.totals, self._events, np.ones(len(risks.totals)), where=self._events > 0
        )
        excess = self._events @ np.log(shares) - self._own @ risks.shortfalls
        dual, total = expected - self._own, float(expected.sum())
        smoothness = self.local_smoothness(total, self.rows.total)
        return Point(scores, dual, expected, max(float(excess), 0.0), 0.0, total, smoothness)

    def hessian(self, point: Point) -> Callable[[Array], Array]:
        risks = self._risks(point.scores)

        def product(moves: Array) -> Array:
            means = self._at_risk(risks.of_rows * moves, risks.decays) / risks.totals
            return np.asarray(point.curvatures * moves - self._spread(risks, self._events * means))

        return product

    def conjugate(self, dual: Array) -> float:
        """The least entropy of any way to deal each time's events out to the rows at risk.

        Row k must get m_k, its dual plus its own event. From the last time back, the best way
        takes each time's events evenly from all that is still to be dealt, and leaves the sum of
        the duals at risk. Any mix of gradients and 0 can be dealt out so.
        """
        masses = np.maximum(dual + self._own, 0)
        of_rows = masses @ np.log(np.maximum(self.rows.unweigh(masses.copy()), 1e-300))
        left = np.maximum(np.bincount(self._times, dual)[::-1].cumsum()[::-1], 0)
        pools = np.maximum(left + self._events, 1e-300)
        of_times = pools @ (_x_log_x(left / pools) + _x_log_x(self._events / pools))
        return float(of_rows + of_times - (0.0 if self.offsets is None else dual @ self.offsets))

    def _risks(self, scores: Array) -> _Risks:
        scores = self.with_offsets(scores)
        lowest, peaks = scores.min(), np.full(len(self._events), scores.min())
        weights = self.rows.weights
        np.maximum.at(
            peaks, self._times, scores if weights is None else np.where(weights > 0, scores, lowest)
        )
        peaks = np.maximum.accumulate(peaks[::-1])[::-1]
        shortfalls = np.minimum(scores - peaks[self._times], 0)
        of_rows, decays = (
            self.rows.weigh(np.exp(shortfalls)),
            np.exp(np.diff(peaks, prepend=peaks[0])),
        )
        return _Risks(
            shortfalls, of_rows, np.maximum(self._at_risk(of_rows, decays), 1e-300), decays
        )

    def _at_risk(self, of_rows: Array, decays: Array) -> Array:
        """Return, for each time, the sum over the rows at risk."""
        from blitz_ooc.losses.cox.kernels import sum_backwards

        return sum_backwards(np.bincount(self._times, of_rows), decays)

    def _spread(self, risks: _Risks, of_times: Array) -> Array:
        """Share out a figure of each time among the rows at risk, by their risks."""
        from blitz_ooc.losses.cox.kernels import sum_forwards

        hazards = sum_forwards(of_times / risks.totals, risks.decays)
        return np.asarray(risks.of_rows * hazards[self._times])


def _ranks(times: Array) -> Array:
    return times if times.dtype == np.intp else np.unique(times, return_inverse=True)[1]


def _x_log_x(values: Array) -> Array:
    return np.asarray(values * np.log(np.maximum(values, 1e-300)))
