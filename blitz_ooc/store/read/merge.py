"""Reading parts that hold different rows in step, as blocks of whole columns."""

import itertools
import threading
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array, Result, index_dtype, positions_of
from blitz_ooc.columns import SparseBlock
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.precision import Fidelity, restore_decimals
from blitz_ooc.store.read.cut import BlockLimits, Cut, Part, cut_into_blocks
from blitz_ooc.store.read.sort import SORT_BYTES, Sorter
from blitz_ooc.store.read.stretches import entries_near

_COLUMN_BYTES = 40  # An id, an offset and three moments.
_WINDOW_BYTES = 72  # What drawing from `cuts` takes for each piece of its window.
_PIECE_BYTES = 16 + SORT_BYTES


class Merger:
    """A matrix made of parts, in order. Part k's rows start at `first_rows[k]`.

    With `kept`, its blocks have only those rows, numbered from 0, and need no room for the others.
    Every part must have some of them.
    """

    def __init__(
        self,
        parts: Sequence[Part],
        first_rows: Sequence[int],
        n_rows: int,
        dtype: np.dtype[Any],
        block_entries: int,
        kept: range | None = None,
    ) -> None:
        self.parts, self.first_rows, self.n_rows, self.dtype = parts, first_rows, n_rows, dtype
        self.limits = BlockLimits.for_blocks_of(block_entries)
        self.fidelity = Fidelity.of_all([part.fidelity for part in parts])
        self.nnz = sum(part.nnz for part in parts)
        self.n_pieces = sum(part.n_columns for part in parts)
        self.longest_column = min(n_rows, sum(part.longest_column for part in parts))
        self.block_columns = min(self.n_pieces, self.limits.columns)
        self._kept = None if kept == range(n_rows) else kept
        longest = min(self.longest_column, len(self._kept or range(n_rows)) + 2 * sizes.CHUNK)
        self._block_entries = min(self.nnz, max(block_entries, longest))
        pieces = self.limits.most_pieces(parts)
        self._block_pieces = pieces if len(parts) > 1 else 0
        self.cutting_bytes = pieces * (_WINDOW_BYTES if len(parts) > 1 else _WINDOW_BYTES // 2)
        # Whether some values come back as they were written, and not as they are stored.
        self.restores = any(map(self._restores, parts))

    def buffer_bytes(self, threads: int) -> int:
        """Return the memory that `load` takes."""
        entries = self._block_entries * (index_dtype(self.n_rows).itemsize + self.dtype.itemsize)
        block = entries + self.block_columns * _COLUMN_BYTES
        staging = entries + self._block_pieces * _PIECE_BYTES if self._block_pieces else 0
        return blocks_in_flight(threads) * block + threads * staging

    def cuts(self) -> Iterator[Cut]:
        """Yield the blocks. Once all are known, the room for joining shrinks to what they need.

        The limits are often several times that, which a small budget would pay for in threads.
        """
        columns = pieces = 0
        for cut in cut_into_blocks(self.parts, self.limits):
            columns, pieces = max(columns, cut.n_columns), max(pieces, cut.n_pieces)
            yield cut
        if len(self.parts) > 1:
            self.block_columns, self._block_pieces = columns, pieces

    def load(
        self,
        cuts: Iterable[Cut],
        work: Callable[[Cut, SparseBlock], Result],
        threads: int,
        only: Array | None = None,
    ) -> Generator[Result, None, None]:
        """Yield `work` of each block. Its arrays are reused once the next result is asked for.

        Given `only` some ascending ids, the entries of other columns may be anything.
        """
        own = threading.local()

        def visit(item: tuple[Cut, SparseBlock]) -> Result:
            whole, room = item
            cut = self._narrowed(whole)
            block = _head(room, cut.n_columns, cut.nnz)
            if len(cut.spans) <= 1:
                self._read_pieces(cut, block, only)
            else:
                if not hasattr(own, "staging"):
                    own.staging = self._room(self._block_pieces), Sorter(self._block_pieces)
                block = _head(block, self._join(cut, block, only, *own.staging), cut.nnz)
            if self._kept:
                left = _keep_rows(self._kept.start, self._kept.stop, *_arrays(block))
                block = _head(block, *left)
            return work(whole, block)

        in_flight = blocks_in_flight(threads)
        rooms = itertools.cycle(self._room(self.block_columns) for _ in range(in_flight))
        yield from ordered_map(visit, zip(cuts, rooms, strict=False), threads, in_flight)

    def _narrowed(self, cut: Cut) -> Cut:
        """Return a cut of one long column without most of its entries in rows that are not kept."""
        if not self._kept or cut.nnz <= self.limits.entries:
            return cut
        spans = cut.spans.copy()
        for span in spans:
            part, first_row = self.parts[span[0]], self.first_rows[span[0]]
            rows = range(self._kept.start - first_row, self._kept.stop - first_row)
            n_rows = (*self.first_rows, self.n_rows)[span[0] + 1] - first_row
            span[3:] = entries_near(part, range(*span[3:]), rows, n_rows)
        return replace(cut, spans=spans, nnz=int((spans[:, 4] - spans[:, 3]).sum()))

    def _join(
        self, cut: Cut, block: SparseBlock, only: Array | None, staging: SparseBlock, sorter: Sorter
    ) -> int:
        """Fill `block`, and return its number of columns."""
        pieces = _head(staging, cut.n_pieces, cut.nnz)
        self._read_pieces(cut, pieces, only)
        order = sorter.sort(pieces.ids)  # Stable, so a column's rows still ascend.
        return _join_pieces(order, _arrays(pieces), _arrays(block))

    def _read_pieces(self, cut: Cut, pieces: SparseBlock, only: Array | None) -> None:
        """Fill `pieces` with each part's share of the block, part after part."""
        piece = entry = 0
        for number, first, stop, first_entry, stop_entry in cut.spans.tolist():
            part = self.parts[number]
            columns = slice(piece, piece := piece + stop - first)
            entries = slice(entry, entry := entry + stop_entry - first_entry)
            starts, indices = pieces.indptr[columns], pieces.indices[entries]
            part.read("feature_ids", first, pieces.ids[columns])
            part.read("indptr", first, starts)
            needed = None
            if only is not None:
                places = positions_of(pieces.ids[columns], only)[0]
                needed = starts[places], np.append(starts, stop_entry)[places + 1]
            part.read("indices", first_entry, indices, needed)
            part.read("data", first_entry, pieces.data[entries], needed)
            starts += entries.start - first_entry
            starts[0] = entries.start  # A narrowed piece begins inside its column.
            if self.first_rows[number]:
                indices += self.first_rows[number]
            if self._restores(part):
                restore_decimals(pieces.data[entries])
        pieces.indptr[-1] = entry

    def _restores(self, part: Part) -> bool:
        return part.fidelity.needs_restoring and part.dtype.itemsize < self.dtype.itemsize

    def _room(self, n_columns: int) -> SparseBlock:
        return SparseBlock(
            np.empty(n_columns, np.uint64),
            np.empty(n_columns + 1, np.int64),
            np.empty(self._block_entries, index_dtype(self.n_rows)),
            np.empty(self._block_entries, self.dtype),
        )


def blocks_in_flight(threads: int) -> int:
    """Return the blocks that exist at once: one for each thread, and the consumer's."""
    return threads + (threads > 1)


def _head(block: SparseBlock, n_columns: int, nnz: int) -> SparseBlock:
    ids, indptr, indices, data = _arrays(block)
    return SparseBlock(ids[:n_columns], indptr[: n_columns + 1], indices[:nnz], data[:nnz])


def _arrays(block: SparseBlock) -> tuple[Array, Array, Array, Array]:
    return block.ids, block.indptr, block.indices, block.data


@kernel
def _join_pieces(order: Array, pieces: tuple[Array, ...], block: tuple[Array, ...]) -> int:
    sorted_ids, starts, piece_indices, piece_data = pieces
    ids, indptr, indices, data = block
    column, entry = -1, np.uint64(0)
    for rank in range(len(order)):
        if column < 0 or sorted_ids[rank] != ids[column]:
            column += 1
            ids[column], indptr[column] = sorted_ids[rank], entry
        piece = order[rank]
        for source in range(np.uint64(starts[piece]), np.uint64(starts[piece + 1])):
            indices[entry], data[entry] = piece_indices[source], piece_data[source]
            entry += np.uint64(1)
    indptr[column + 1] = entry
    return column + 1


@kernel
def _keep_rows(
    first: int, stop: int, ids: Array, indptr: Array, indices: Array, data: Array
) -> tuple[int, int]:
    columns = entries = start = 0
    for column in range(len(ids)):
        end = indptr[column + 1]
        for source in range(start, end):
            if first <= indices[source] < stop:
                indices[entries], data[entries] = indices[source] - first, data[source]
                entries += 1
        start = end
        if entries > indptr[columns]:
            ids[columns] = ids[column]
            columns += 1
            indptr[columns] = entries
    return columns, entries
