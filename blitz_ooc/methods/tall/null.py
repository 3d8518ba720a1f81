"""The model without penalised weights, from which λ_max and the first working set follow."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.scan import ColumnScan
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.sums.request import Request
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.rows.centres import is_far
from blitz_ooc.streaming.opening import separation

_MOST_STEPS = 100
_FIRST_COLUMNS = 1000  # Of a working set, from a cold start.


class NullModel:
    """One chain's. `entry` is the λ below which a penalised weight moves."""

    scan_kind: ClassVar[type[ColumnScan]] = ColumnScan  # For the fits that start from it.
    _sums: PassSums
    _descent: Descent

    def __init__(self, chain: Chain, intercepts: Array) -> None:
        self.chain, self._columns, self._intercepts = chain, ColumnSet(), intercepts
        self.stall: str | None = None
        self._is_settled = False
        self.forget()

    def forget(self) -> None:
        """Let go of what has been seen of the columns."""
        self.entry, self._are_kinked = 0.0, True
        self.far: dict[int, float] = {}  # The means of columns that ought to have been centred.
        self._first = ColumnSet()  # To enter. Their distance is minus the λ at which they would.

    @property
    def objective(self) -> float:
        return self._sums.loss

    def likely(self, lambda_: float) -> ColumnSet:
        """Return the first columns to enter, of those that may at this λ."""
        return self._first.take(self._first["distance"] < -lambda_)

    def outcome(self, lambda_: float, tol: float) -> Outcome:
        """Return this model, with the bound that x gives when it is rescaled."""
        sums, bound = self._sums, 0.0
        if self._is_settled and self._are_kinked:
            scale = min(lambda_ / self.entry, 1.0) if self.entry else 1.0
            terms = self._columns.terms(self.chain, 1.0)
            cost = terms.step_limit(sums.slopes, 0 * sums.slopes, sums.dual.rounding).rescaled.cost
            bound = max(sums.dual.balanced(None).value(scale) - scale * cost, 0.0)
        outcome = sums.outcome(self._columns, Certificate(sums.loss, bound))
        return outcome.at(self._columns.reached(self.chain, lambda_, self._columns["weight"]), tol)

    def request(self, n_shelves: int, numbers: range) -> Request:
        """Ask for some columns' statistics, and their correlations with x."""
        return Request(
            chain=self.chain, slots=self._columns.slots(len(self._intercepts)),
            weights=self._columns["weight"], intercepts=self._intercepts, n_shelves=n_shelves,
            scanned=numbers, describes=True,
        )  # fmt: skip

    def see(self, sums: PassSums, passes: TallPasses) -> None:
        """Record the statistics that were asked for."""
        chain, catalogue = self.chain, passes.catalogue
        for numbers, correlations, figures in sums.take_correlations(catalogue):
            catalogue.record(chain.weighting, numbers, figures)
            statistics = catalogue.statistics(chain.weighting, numbers)
            at_x = sums.centred(correlations, statistics)
            terms = self.lone_terms(statistics, at_x)
            entries = terms.pressures(at_x)
            entries[terms.free] = 0
            self._are_kinked &= terms.are_kinked
            self.entry = max(self.entry, terms.entry_ratio(correlations.ravel()))
            self._note_first(statistics, numbers, entries)
            self._note_far(statistics)
        self._sums = sums

    def lone_terms(self, statistics: ColumnStatistics, at_x: Array) -> SeparableTerms:
        """Return the terms at λ = 1 of a slice's columns that can be judged one by one."""
        return self.chain.terms(statistics, 1.0)

    def begin_settling(self, passes: TallPasses) -> int:
        """Prepare to minimise over the intercept and the free columns. Return the memory."""
        chain, catalogue = self.chain, passes.catalogue
        picks = [chain.free_ids] * len(self._intercepts)
        free = ColumnSet.find(catalogue, chain, picks, catalogue.n_columns)
        arrangement = passes.room().arrange(free, np.ones(len(free), bool))
        if arrangement.n_slots < len(free):
            what = f"the {len(free):,} unpenalised features"
            raise passes.allocation.refusal(what, 2 * passes.size, ", or penalise them a little")
        self._descent = Descent(chain, 1.0, arrangement, self._intercepts)
        return arrangement.size

    def settling_request(self) -> Request:
        return replace(self._descent.request(1, range(0)), separates=bool(self._descent.columns))

    def settles_further(self, sums: PassSums, passes: TallPasses, source: ColumnSource) -> bool:
        """Take a step, unless rounding is all that is left."""
        descent, problem = self._descent, self.chain.problem
        shift = problem.loss().far_shift(float(sums.dual_sum[0]), sums.curvature_sum)
        if shift and problem.intercept and descent.objective == math.inf:
            descent.intercepts = descent.intercepts + shift
            return True
        if not descent.judge(sums):
            return True
        self._columns = ColumnSet(descent.columns.records.copy())
        self._intercepts = descent.intercepts
        rounding = sums.dual.rounding.equality
        self._is_settled = descent.violation <= rounding
        if sums.is_separated:
            self.stall = separation(np.unique(descent.columns["id"]), source)
        is_level = self._is_settled and descent.contraction > 0.5
        if self.stall or is_level or descent.violation <= rounding / 100:
            return False
        descent.step(sums, rounding / 1000, passes.work)
        descent.regroup(descent.arrangement)
        return True

    def _note_first(self, statistics: ColumnStatistics, numbers: range, entries: Array) -> None:
        least = -self._first["distance"][-1] if len(self._first) == _FIRST_COLUMNS else 0.0
        more = ColumnSet.of(statistics, numbers, places := np.flatnonzero(entries > least))
        more["distance"] = -entries[places]
        both = ColumnSet.join([self._first, more])
        self._first = both.take(both["distance"].argsort(kind="stable")[:_FIRST_COLUMNS])

    def _note_far(self, columns: ColumnStatistics) -> None:
        """The store's moments miss a column that is far from 0 only in the rows with weight."""
        weighting = self.chain.weighting
        if weighting.fold is None and self.chain.problem.intercept:
            far = columns.take(np.flatnonzero(columns.counts >= weighting.n_rows))
            marks = is_far(far.means - far.centres, far.centred_squares, weighting.lightest)
            self.far |= dict(zip(far.ids[marks].tolist(), far.means[marks].tolist(), strict=True))


def settle(nulls: Sequence[NullModel], passes: TallPasses, source: ColumnSource) -> None:
    """Minimise over what is not penalised. That reads only the labels and the first shelf."""
    for batch in passes.batches(nulls, lambda null: null.begin_settling(passes)):
        for _ in range(_MOST_STEPS):
            results = passes.make([null.settling_request() for null in batch], counts=False)
            if not (
                batch := [n for n in batch if n.settles_further(results.pop(0), passes, source)]
            ):
                break
