"""Up to the first working set: the models without weights, the copy, and λ_max.

A column with few entries cannot take a weight above some λ, if the loss's derivative is bounded.
Those that cannot at the job's least λ are never copied. That takes a lower bound on λ_max, which
comes from a first, tiny shelf: the free columns, and those that the store's moments favour.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns import ColumnMoments
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.tally import Request, Tally
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.penalty import ColumnOutline
from blitz_ooc.rows.tiled.tile import PRODUCT
from blitz_ooc.solvers.settle import best_intercept
from blitz_ooc.store import Store
from blitz_ooc.store.read.lookup import most_correlated
from blitz_ooc.streaming.opening import separation

_PROBES = 4
_MOST_SETTLING = 100
_FIRST_COLUMNS = 1000  # Of a working set, from a cold start.
_SAFETY = 1 + 1e-5  # Stored moments may be of values that were rounded to float32.
# A path's shelves end at these multiples of its least λ. Each costs a reading of the store, and
# spares the fits above it three quarters of the columns, or more.
_SHELVES, _FITS_FOR_A_SHELF = (5.0, 2.0), 6


@dataclass(frozen=True)
class Shelves:
    """The λ from which no column beyond each shelf can take a weight."""

    floors: Sequence[float]

    def needed(self, lambda_: float) -> int:
        """Return how many shelves a fit has to read."""
        return 1 + sum(floor > lambda_ for floor in self.floors[:-1])


class NullModel:
    """A chain's model without penalised weights. `entry` is the λ below which one of them moves."""

    _tally: Tally

    def __init__(self, chain: Chain, intercept: float) -> None:
        self.chain, self.columns, self._intercept = chain, ColumnSet(), intercept
        self.stall: str | None = None
        self.is_settled = False
        self.forget()

    def forget(self) -> None:
        """Let go of what has been seen of the columns."""
        self.entry, self._are_kinked = 0.0, True
        self._ids, self._entries = np.empty(0, np.uint64), np.empty(0)  # Of the first to enter.

    @property
    def output(self) -> Output:
        return self.columns.output(self._intercept, self.chain)

    def settle_at(self, descent: Descent) -> None:
        self.columns, self._intercept = descent.columns, descent.intercept

    def request(self, n_shelves: int, numbers: range) -> Request:
        """Ask for some columns' statistics, and their correlations with x."""
        return Request(
            chain=self.chain, by_number=self.columns.by_number, weights=self.columns["weight"],
            intercept=self._intercept, n_shelves=n_shelves, scanned=numbers, describes=True,
        )  # fmt: skip

    def see(self, tally: Tally, passes: TallPasses) -> None:
        """Record the statistics that were asked for."""
        chain, catalogue, scanned = self.chain, passes.catalogue, tally.request.scanned or range(0)
        for numbers in catalogue.slices(scanned):
            sums = tally.correlations[numbers.start - scanned.start :][: len(numbers)]
            catalogue.record(chain.weighting, numbers, sums)
            statistics = catalogue.statistics(chain.weighting, numbers)
            terms = chain.terms(statistics, 1.0)
            entries = terms.pressures(tally.centred(sums[:, PRODUCT], statistics))
            entries[terms.free] = 0
            self._are_kinked &= terms.are_kinked
            self.entry = max(self.entry, terms.entry_ratio(sums[:, PRODUCT].copy()))
            self._note(statistics.ids, entries)
        tally.correlations, self._tally = np.empty(0), tally

    def likely(self, lambda_: float) -> Array:
        """Return the ids of the first columns to enter, of those that may at this λ."""
        return np.asarray(self._ids[self._entries > lambda_])

    def outcome(self, lambda_: float) -> Outcome:
        """Return this model, with the bound that x gives when it is rescaled."""
        tally, bound = self._tally, 0.0
        if self.is_settled and self._are_kinked:
            scale = min(lambda_ / self.entry, 1.0) if self.entry else 1.0
            limit = self.columns.terms(self.chain, 1.0).step_limit(
                tally.slopes, 0 * tally.slopes, tally.dual.rounding
            )
            bound = max(tally.dual.balanced(None).value(scale) - scale * limit.rescaled.cost, 0.0)
        certificate = Certificate(tally.loss, bound)
        return Outcome(self.output, certificate, tally.validation, tally.least_loss)

    def _note(self, ids: Array, entries: Array) -> None:
        least = self._entries.min() if len(self._entries) == _FIRST_COLUMNS else 0.0
        ids = np.append(self._ids, ids[entries > least])
        entries = np.append(self._entries, entries[entries > least])
        first = np.argsort(-entries, kind="stable")[:_FIRST_COLUMNS]
        self._ids, self._entries = ids[first], entries[first]


def open_chains(
    job: Job, store: Store, passes: TallPasses, balances_classes: bool
) -> tuple[list[NullModel], Shelves]:
    """Copy the columns that may matter, and return each problem's model without weights."""
    nulls, penalty = _first_guesses(job, passes, balances_classes), job.problems[0].penalty
    steepest = job.problems[0].loss().steepest
    screens = steepest < math.inf and penalty.has_lambda_max
    probes = np.union1d(penalty.free_ids, most_correlated(store.segments, _PROBES * screens))
    passes.add_shelf((lambda ids, *_: positions_of(ids, probes)[0]) if len(probes) else None, False)
    if len(penalty.free_ids):
        _describe(nulls, passes, counts=False)
    _settle(nulls, passes, store)
    floors = [0.0]
    if screens:
        _describe(nulls, passes, counts=False)
        floors = _floors(job, lambda_max(nulls))
    weightings = {null.chain.weighting: null.chain.share for null in nulls}

    def choose(ids: Array, counts: Array, moments: ColumnMoments, low: float, high: float) -> Array:
        n_rows, bounds = passes.rows.tiles.n_rows, np.full(len(ids), 0.0 if screens else np.inf)
        outline = ColumnOutline(ids, counts, lambda: moments.centred_squares + moments.sums**2 / n_rows)
        for weighting, share in weightings.items() if screens else ():
            own = penalty.entry_bounds(outline, weighting.total, weighting.heaviest)
            np.maximum(bounds, own * (_SAFETY * steepest / share), out=bounds)
        is_wanted = (low < bounds) & (bounds <= high) & (counts >= penalty.min_count)
        is_wanted[positions_of(ids, probes)[0]] = False
        return np.flatnonzero(is_wanted)

    for high, low in itertools.pairwise([math.inf, *floors]):
        passes.add_shelf(lambda *outline, ends=(low, high): choose(*outline, *ends))
    _describe(nulls, passes, counts=True)
    return nulls, Shelves([math.inf, *floors])


def lambda_max(nulls: Sequence[NullModel]) -> float:
    """Return the least λ at which none of the columns so far has a weight, on all rows."""
    return max(null.entry for null in nulls if null.chain.weighting.fold is None)


def _floors(job: Job, lambda_max: float) -> list[float]:
    """Return where the shelves end, given a lower bound on λ_max. That must be found too."""
    lambdas = np.array(job.grid.values) * (lambda_max if job.grid.relative else 1.0)
    least = min(float(lambdas.min()), lambda_max)
    floors = [multiple * least for multiple in _SHELVES if least]
    served = [len(job.problems) * np.count_nonzero(lambdas >= floor) for floor in floors]
    gains = np.diff(served, prepend=0)
    return [*itertools.compress(floors, gains >= _FITS_FOR_A_SHELF), least]


def _first_guesses(job: Job, passes: TallPasses, balances_classes: bool) -> list[NullModel]:
    """Weigh the rows. A classifier's best intercept follows from the weight of each class."""
    first, rows = job.problems[0], passes.rows
    classes = None if first.positive_class is None else first.labels
    n_folds = job.folds.count if job.folds else 0
    weightings = rows.weightings(n_folds, classes if balances_classes else None)
    totals = None if classes is None else rows.class_totals(weightings, classes)
    nulls = []
    for number, problem in enumerate(job.problems):
        own = number * len(weightings) // len(job.problems)
        chain, intercept = Chain(problem, weightings[own], weightings[0]), 0.0
        if totals is not None:
            by_class = chain.of_rows(first.labels, totals[own])
            intercept = best_intercept(by_class, 0.0, np.zeros(len(first.labels)))[0]
        nulls.append(NullModel(chain, intercept))
    return nulls


def _describe(nulls: Sequence[NullModel], passes: TallPasses, counts: bool) -> None:
    n_shelves = len(passes.catalogue.ends)
    for null in nulls:
        null.forget()
    tasks = itertools.product(nulls, passes.scans(n_shelves, width=4))
    for batch in passes.batches(tasks, lambda task: passes.scan_bytes(task[1], width=4)):
        tallies = passes.tally([null.request(n_shelves, numbers) for null, numbers in batch], counts)
        for null, _ in batch:
            null.see(tallies.pop(0), passes)


def _settle(nulls: Sequence[NullModel], passes: TallPasses, store: Store) -> None:
    """Minimise over the intercept and the free columns, until rounding is all that is left."""

    def begin(null: NullModel) -> tuple[NullModel, Descent]:
        chain, catalogue = null.chain, passes.catalogue
        free = ColumnSet.find(catalogue, chain, chain.free_ids, catalogue.n_columns)
        layout = passes.room().arrange(free, np.ones(len(free), bool))
        if layout.n_slots < len(free):
            what = f"the {len(free):,} unpenalised features"
            raise passes.allocation.refusal(what, 2 * passes.size, ", or penalise them a little")
        intercept = null.output.intercept - chain.problem.label_centre
        return null, Descent(chain, 1.0, layout, intercept)

    for batch in passes.batches(map(begin, nulls), lambda pair: pair[1].layout.size):
        for count in range(_MOST_SETTLING):
            requests = [replace(each.request(1, range(0)), separates=True) for _, each in batch]
            pairs = zip(batch, passes.tally(requests, counts=False), strict=True)
            is_last = count == _MOST_SETTLING - 1
            if not (batch := [p for p, tally in pairs if _goes_on(*p, tally, passes, store, is_last)]):
                break


def _goes_on(
    null: NullModel, descent: Descent, tally: Tally, passes: TallPasses, store: Store, is_last: bool
) -> bool:
    if not descent.judge(tally):
        return True
    null.settle_at(descent)
    rounding = tally.dual.rounding.equality
    null.is_settled = descent.violation <= rounding
    if len(descent.columns) and tally.is_separated:
        null.stall = separation(np.sort(descent.columns["id"]), store)
    is_done = descent.violation <= rounding / 100 or (null.is_settled and descent.contraction > 0.5)
    if is_done or is_last or null.stall:
        return False
    null.columns = ColumnSet(descent.columns.records.copy())
    descent.step(tally, rounding / 1000, passes.work)
    descent.model = None
    return True
