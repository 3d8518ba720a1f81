"""Up to the first working set: the models without weights, the copy, and λ_max.

A column with few entries cannot take a weight above some λ, if the loss's derivative is bounded.
Those that cannot at the job's least λ are never copied. That takes a lower bound on λ_max, which
comes from a first, tiny shelf: the free columns, and those that the store's moments favour.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.columns import ColumnMoments
from blitz_ooc.fitting.job import Job
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.null import NullModel, settle
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.penalties.base.penalty import ColumnOutline
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.tiled.weighting import weigh_rows
from blitz_ooc.solvers.settle import best_intercept
from blitz_ooc.store import Store
from blitz_ooc.store.read.ranking import most_correlated

_PROBES = 4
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


def open_chains(
    job: Job,
    store: Store,
    passes: TallPasses,
    balances_classes: bool,
    kind: type[NullModel],
    screens: bool = True,
) -> tuple[list[NullModel], Shelves]:
    """Copy the columns that may matter, and return each problem's model without weights."""
    guesses = _first_guesses(job, passes, balances_classes)
    nulls = list(itertools.starmap(kind, guesses))
    shelves = _copy(job, store, passes, nulls, screens)
    if nulls[0].far and store.is_weighted:
        passes.start_afresh(nulls[0].far)
        nulls = list(itertools.starmap(kind, guesses))
        shelves = _copy(job, store, passes, nulls, screens)
    return nulls, shelves


def lambda_max(nulls: Sequence[NullModel]) -> float:
    """Return the least λ at which none of the columns so far has a weight, on all rows."""
    return max(null.entry for null in nulls if null.chain.weighting.fold is None)


def _copy(
    job: Job, store: Store, passes: TallPasses, nulls: Sequence[NullModel], screens: bool
) -> Shelves:
    penalty = job.problems[0].penalty
    screens &= job.problems[0].loss().steepest < math.inf and penalty.has_lambda_max
    screens &= penalty.groups is None  # The shortest column of a group takes a weight with it.
    probes = penalty.free_ids
    if screens:
        threads = passes.allocation.copy_threads
        probes = np.union1d(probes, most_correlated(store, _PROBES, threads))
    passes.add_probes(probes)
    if len(penalty.free_ids):
        _describe(nulls, passes, counts=False)
    settle(nulls, passes, store)
    floors = [0.0]
    if screens:
        _describe(nulls, passes, counts=False)
        floors = _floors(job, lambda_max(nulls))
    chains = list({null.chain.weighting: null.chain for null in nulls}.values())
    for ends in itertools.pairwise([math.inf, *floors]):
        passes.add_shelf(partial(_entering, chains, probes, ends, passes.tiles.n_rows))
    _describe(nulls, passes, counts=True)
    return Shelves([math.inf, *floors])


def _entering(
    chains: Sequence[Chain], probes: Array, ends: tuple[float, float], n_rows: int,
    ids: Array, counts: Array, moments: ColumnMoments,
) -> Array:  # fmt: skip
    """Return the places of the columns whose bound on λ is between two `ends`, but for probes."""
    (high, low), problem = ends, chains[0].problem
    outline = ColumnOutline(ids, counts, lambda: moments.centred_squares + moments.sums**2 / n_rows)
    is_wanted = counts >= problem.penalty.min_count
    is_wanted[positions_of(ids, probes)[0]] = False
    if low:
        bounds = np.zeros(len(ids))
        for chain in chains:
            weights = chain.weighting.total, chain.weighting.heaviest
            own = problem.penalty.entry_bounds(outline, *weights) / chain.share
            bounds = np.maximum(bounds, own)
        bounds *= _SAFETY * problem.loss().steepest
        is_wanted &= (low < bounds) & (bounds <= high)
    return np.flatnonzero(is_wanted)


def _floors(job: Job, lambda_max: float) -> list[float]:
    """Return where the shelves end, given a lower bound on λ_max. That must be found too."""
    lambdas = np.array(job.grid.values) * (lambda_max if job.grid.relative else 1.0)
    least = min(float(lambdas.min()), lambda_max)
    floors = [multiple * least for multiple in _SHELVES if least]
    served = [len(job.problems) * np.count_nonzero(lambdas >= floor) for floor in floors]
    gains = np.diff(served, prepend=0)
    return [*itertools.compress(floors, gains >= _FITS_FOR_A_SHELF), least]


def _first_guesses(
    job: Job, passes: TallPasses, balances_classes: bool
) -> list[tuple[Chain, Array]]:
    """Weigh the rows. But for offsets, a classifier's intercept follows from the classes'."""
    first = job.problems[0]
    classes = first.vectors.labels if first.kind.classifies else None
    add_up = partial(passes.copy.sum, n_shelves=0, stride=1, threads=1)
    sums = weigh_rows(add_up, job.folds.count if job.folds else 0, classes, balances_classes)
    weightings = sums.measured
    guesses = []
    for number, problem in enumerate(job.problems):
        own = number * len(weightings) // len(job.problems)
        chain, intercept = Chain(problem, weightings[own], weightings[0]), problem.per_output(0)
        if classes is not None:
            by_class = chain.of_rows(RowVectors(classes, sums.by_class[own]))
            intercept = best_intercept(by_class, intercept, np.zeros(by_class.shape))[0]
        guesses.append((chain, np.ravel(intercept)))
    return guesses


def _describe(nulls: Sequence[NullModel], passes: TallPasses, counts: bool) -> None:
    n_shelves = len(passes.catalogue.ends)
    for null in nulls:
        null.forget()
    tasks = itertools.product(nulls, passes.scans(n_shelves, describes=True))
    for batch in passes.batches(tasks, lambda task: passes.scan_bytes(task[1], describes=True)):
        results = passes.make([null.request(n_shelves, numbers) for null, numbers in batch], counts)
        for null, _ in batch:
            null.see(results.pop(0), passes)
