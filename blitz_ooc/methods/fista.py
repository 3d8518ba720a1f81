"""FISTA on tiles. The pass that tests a step also sums the gradient for the next."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outputs
from blitz_ooc.methods.tall.arrangement import COLUMN_BYTES
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.scan import ColumnScan
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.sums.request import Request
from blitz_ooc.solvers.effort import Plateau

_GROWTH = 1.1  # Of the step, after each iteration.
_EXACT_EVERY = 10  # One pass in this many is not filtered, and gives the certificate.
_PATIENCE = 300, 0.01  # A fit has stalled unless so many iterations cut the gap by so much.
_UNRESOLVED = 1e-9  # A difference of losses below this share of them is mostly rounding.
_CAUTION = 2.0  # The intercept takes Newton's step over this, which leaves room for the weights'.


@dataclass(frozen=True)
class _Point:
    """Where a step starts. Vectors end in the intercept of the centred columns.

    `columns` are those that a step of any length can move, and `last` is the latest iterate.
    """

    columns: ColumnSet
    model: Array
    last: Array
    gradient: Array
    loss: float
    curvature_sum: float
    is_exact: bool


class Fista:
    """One problem. It keeps the best outcome, since an iteration may lose ground."""

    def __init__(
        self, null: NullModel, lambda_: float, passes: TallPasses, tol: float,
        sifts: Callable[[PassSums, Any], None] | None,
    ) -> None:  # fmt: skip
        self._chain, self._lambda, self._passes, self._tol = null.chain, lambda_, passes, tol
        self.outcome, self.stall = null.outcome(lambda_, tol), null.stall
        self._cold, self._null_loss, self._sifts = self.outcome.outputs, null.objective, sifts
        self._n_shelves, self._plateau = len(passes.catalogue.ends), Plateau(*_PATIENCE, tol)
        self._step, self._caution = math.inf, _CAUTION
        self._streak = self._count = 0  # Iterations since a restart, and in all.

    @property
    def is_finished(self) -> bool:
        return bool(self.stall) or self.outcome.progress <= self._tol

    def iterations(self, start: Outputs) -> Iterator[None]:
        """Yield after each step that is tried, until the fit is finished."""
        point = None
        while not self.is_finished:
            point = self._advance(point) if point else self._begin(start or self._cold)
            start, best = self.outcome.outputs, self.outcome.certificate
            if self._plateau.is_reached(best.gap, best.objective):
                self.stall = f"the last {_PATIENCE[0]} iterations gained next to nothing"
            yield

    def _begin(self, start: Outputs) -> _Point | None:
        """Return the point of a model, unless that is far worse than none."""
        catalogue, chain = self._passes.catalogue, self._chain
        columns = ColumnSet.find(catalogue, chain, [start[0].features], catalogue.n_columns)
        with np.errstate(all="ignore"):
            intercept = columns.adopt(start, chain) + self._means(columns) @ columns["weight"]
        model, self._streak = np.append(columns["weight"], intercept), 0
        (sums,) = self._passes.make([self._scanning(columns, model, is_exact=True)])
        if not self._keep(columns, model, sums) <= 2 * self._null_loss:
            return None
        smoothness = chain.problem.loss().local_smoothness(sums.curvature_sum, sums.weight)
        self._step = min(self._step, 1 / smoothness)
        return self._scan(columns, model, model, sums)

    def _advance(self, point: _Point) -> _Point | None:
        """Try a step, and return the point from which the next one starts."""
        terms, self._count = point.columns.terms(self._chain, self._lambda), self._count + 1
        metric = np.append(terms.norms**2 / self._step, self._caution * point.curvature_sum)
        trial = point.model - point.gradient / metric.clip(1e-300)
        trial[:-1] = terms.prox(point.model[:-1] * metric[:-1] - point.gradient[:-1], metric[:-1])
        is_against = (metric * (point.model - trial)) @ (trial - point.last) > 0
        streak = 0 if is_against else self._streak + 1
        ahead = trial + max(streak - 1, 0) / (streak + 2) * (trial - point.last)

        used = np.flatnonzero((trial != 0)[:-1] | (point.model != 0)[:-1] | (ahead != 0)[:-1])
        columns, places = point.columns.take(used), np.append(used, len(trial) - 1)
        start, trial, ahead = point.model[places], trial[places], ahead[places]
        requests = [self._request(columns, each) for each in (trial, start)[: 2 - point.is_exact]]
        scanning = self._scanning(columns, ahead, is_exact=self._count % _EXACT_EVERY == 0)
        sums, at_trial, *again = self._passes.make([scanning, *requests])
        self._keep(columns, trial, at_trial)

        gradient = self._gradient(columns, again[0]) if again else point.gradient[places]
        move = trial - start
        excess = at_trial.loss - point.loss - gradient @ move
        if abs(excess) < _UNRESOLVED * point.loss:  # The trapezoid rule is then more accurate.
            excess = (self._gradient(columns, at_trial) - gradient) @ move / 2
        if not excess <= (allowed := metric[places] @ move**2 / 2):  # Beck and Teboulle's test.
            cut = min(max(allowed / excess, 0.01), 0.5) if math.isfinite(excess) else 0.01
            self._step, self._caution = self._step * cut, self._caution * 2
            return point
        self._streak, self._caution = streak, max(self._caution / 2, _CAUTION)
        self._step *= _GROWTH if trial[:-1].any() else 1.0
        return self._scan(columns, ahead, trial, sums) if math.isfinite(sums.loss) else None

    def _scan(self, columns: ColumnSet, model: Array, last: Array, sums: PassSums) -> _Point:
        """Find the columns that may enter, and improve the bound if the gradient is exact."""
        chain, passes, request = self._chain, self._passes, sums.request
        scan, is_exact = ColumnScan(chain, self._lambda, sums, 0, 0), request.sifts is None
        parts, gradient, entering = [columns], self._gradient(columns, sums), []
        for number, scanned in enumerate(passes.scans(self._n_shelves)):
            own = passes.make([replace(request, scanned=scanned)])[0] if number else sums
            for numbers, correlations, _ in own.take_correlations(passes.catalogue):
                statistics = passes.catalogue.statistics(chain.weighting, numbers)
                at_x = own.centred(correlations, statistics) if is_exact else correlations[0]
                terms = scan.see_slice(numbers, statistics, at_x)
                places = np.flatnonzero(terms.usable & (terms.pressures(at_x) > 1))
                places = places[~np.isin(numbers.start + places, columns["number"])]
                parts.append(ColumnSet.of(statistics, numbers, places))
                entering.append(at_x[places])
                self._check_room(sum(map(len, parts)), passes.scan_bytes(scanned))
        if is_exact:
            known = self.outcome.certificate
            certificate = replace(known, bound=max(known.bound, scan.bound))
            self.outcome = replace(self.outcome, certificate=certificate)
        zeros = np.zeros(sum(map(len, entering)))
        vectors = _widened(model, [zeros]), _widened(last, [zeros]), _widened(gradient, entering)
        return _Point(ColumnSet.join(parts), *vectors, sums.loss, sums.curvature_sum, is_exact)

    def _keep(self, columns: ColumnSet, model: Array, sums: PassSums) -> float:
        """Keep a model if it is the best, and return its objective."""
        columns["weight"] = model[:-1]
        objective = sums.loss + columns.terms(self._chain, self._lambda).value(model[:-1])
        if math.isfinite(objective):
            self.outcome = sums.outcome(columns, Certificate(objective)).best_with(self.outcome)
        return objective

    def _request(self, columns: ColumnSet, model: Array) -> Request:
        return Request(
            chain=self._chain, slots=columns.slots(1), weights=model[:-1].copy(),
            intercepts=model[-1:] - self._means(columns) @ model[:-1], n_shelves=self._n_shelves,
        )  # fmt: skip

    def _scanning(self, columns: ColumnSet, model: Array, is_exact: bool) -> Request:
        first, sifts = self._passes.scans(self._n_shelves)[0], None if is_exact else self._sifts
        return replace(self._request(columns, model), scanned=first, sifts=sifts)

    def _gradient(self, columns: ColumnSet, sums: PassSums) -> Array:
        total = sums.dual_sum * self._chain.problem.intercept
        return np.append(sums.slopes - self._means(columns) * total, total)

    def _means(self, columns: ColumnSet) -> Array:
        return np.asarray((columns["mean"] - columns["centre"]) * self._chain.problem.intercept)

    def _check_room(self, count: int, taken: int) -> None:
        if (short := COLUMN_BYTES * count + taken - self._passes.size) > 0:
            what = f"a model of {count:,} weights"
            raise self._passes.allocation.refusal(what, 4 * short + taken, ", or a larger λ")


def _widened(vector: Array, more: Sequence[Array]) -> Array:
    """Return a vector with more entries before its intercept."""
    return np.concatenate([vector[:-1], *more, vector[-1:]])
