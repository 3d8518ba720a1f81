"""An order of the features in which the weights that most rows touch stay in a cache."""

from collections.abc import Callable, Generator
from contextlib import closing

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.columns import ColumnBlock, ColumnSource
from blitz_ooc.columns.base.source import WrappedSource
from blitz_ooc.store import Store

_CACHED = 2**15  # Weights.
_MANY_COLUMNS, _LEAST_LENGTH = (
    8 * _CACHED,
    30,
)  # Otherwise the second scan costs more than it saves.


def frequent_first(source: ColumnSource) -> ColumnSource:
    """Return the source with its longest columns first, where that pays."""
    shape = source.shape
    is_large = _MANY_COLUMNS <= shape.n_columns <= shape.nnz / _LEAST_LENGTH
    return _FrequentFirst(source) if is_large and isinstance(source, Store) else source


class _FrequentFirst(WrappedSource):
    """Ids ascend among the longest columns, and again among the others."""

    source: Store

    @property
    def fingerprint(self) -> str:
        return f"{self.source.fingerprint} with {_CACHED} first"

    def scan(
        self, work: Callable[[ColumnBlock], Result], threads: int
    ) -> Generator[tuple[ColumnBlock, Result], None, None]:
        """Yield every block with `work(block)`."""
        for ids in self._parts():
            with closing(self.source.scan(work, threads, ids)) as blocks:
                yield from blocks

    def _parts(self) -> tuple[Array, Array]:
        ids, lengths = map(np.concatenate, zip(*self.source.outlines(), strict=True))
        is_long = lengths > np.partition(lengths, -_CACHED)[-_CACHED]
        return ids[is_long], ids[~is_long]
