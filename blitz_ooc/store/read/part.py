"""Some of a store's columns, as a source of their own."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import replace

from blitz_ooc.arrays import Array, Result
from blitz_ooc.columns import ColumnBlock
from blitz_ooc.columns.base.source import WrappedSource
from blitz_ooc.store.read.cut import Cut
from blitz_ooc.store.read.store import Store


class StorePart(WrappedSource):
    """Those with some ascending `ids`, or in the blocks of some `cuts`, or both."""

    def __init__(self, store: Store, ids: Array | None, cuts: Sequence[Cut] | None = None) -> None:
        super().__init__(store)
        self._store, self.ids, self._cuts = store, ids, cuts
        if ids is not None and cuts is None:
            self.shape = replace(store.shape, n_columns=len(ids))

    def scan(
        self, work: Callable[[ColumnBlock], Result], threads: int
    ) -> Generator[tuple[ColumnBlock, Result], None, None]:
        """Yield each block's columns of the part, with `work` of them."""
        return self._store.scan(work, threads, self.ids, self._cuts)
