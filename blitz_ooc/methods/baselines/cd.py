"""Streaming coordinate descent: columns are loaded, their weights updated, and then dropped.

It is the driver's sweep with next to no memory. Columns are updated in batches of about a block,
on a Newton model with a line search, and sweeps are extrapolated.
"""

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.descent import descend
from blitz_ooc.fitting.job import Job, State
from blitz_ooc.methods.blitz.loop import Driver, states_of
from blitz_ooc.penalties.base.terms import Terms
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.opening import open_fits
from blitz_ooc.streaming.pool import Pool
from blitz_ooc.streaming.stream import Stream

_BATCH_ENTRIES = 2**20
_SWEEPS = 20  # At most, over a batch while it is loaded. They end once its violations are small.


def cd_states(job: Job) -> Generator[State, None, None]:
    """Yield the state after each pass. Classes are solved one after another."""
    stream = Stream(job)
    stream.blitz = replace(stream.blitz, subsolver=_update_once, finishes=False)
    yield from states_of(_CoordinateDescent(stream))


class _CoordinateDescent(Driver):
    _pool: Pool | None = None

    def open(self) -> None:
        self._lambda_max, self._table = open_fits(self._stream, _nothing)

    def _batch(self, unfinished: Sequence[Fit]) -> list[Fit]:
        """Return no fit, so that every pass is a sweep, and shrink the pool to one batch."""
        stream, shape = self._stream, self._stream.plan.shape
        if stream.pool is not self._pool:
            entries, columns = stream.plan.pool_size()
            n_free = len(unfinished[0].problem.penalty.free_ids)
            batch = _BATCH_ENTRIES + (n_free + 1) * shape.longest_column
            stream.pool = self._pool = Pool(shape, min(entries, batch), columns)
        return []


def _nothing(terms: Terms, at_x: Array) -> Array:
    return np.full(len(at_x), np.inf)


def _update_once(batch: Subproblem) -> Iterator[None]:
    places = np.arange(len(batch.columns))
    batch.search(batch.direction(places, descend(batch, places, _SWEEPS)))
    batch.settle()
    yield
