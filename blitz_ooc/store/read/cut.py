"""Cutting matrices that hold different rows into blocks of whole columns, by ranges of ids."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.store.format.arrays import Stretches
from blitz_ooc.store.format.precision import Fidelity
from blitz_ooc.store.read.sort import Sorter

_LEAST_WINDOW = 32
_MOST_COLUMNS = 2**15


class Part(Protocol):
    """Some rows as a CSC matrix of non-empty columns, by ascending id: a segment or a run.

    A part's share of one column is a piece.
    """

    n_columns: int
    nnz: int
    longest_column: int
    dtype: np.dtype[Any]
    fidelity: Fidelity

    def read(self, name: str, start: int, out: Array, needed: Stretches | None = None) -> object:
        """Fill `out` from `feature_ids`, `indptr`, `indices` or `data`, widening as needed.

        If only some stretches of the array are `needed`, the rest may be left as it is.
        """


@dataclass(frozen=True)
class BlockLimits:
    """The most that a block holds, except that one column is never too long."""

    entries: int
    columns: int
    pieces: int

    @classmethod
    def for_blocks_of(cls, entries: int) -> "BlockLimits":
        return cls(entries, columns=min(entries // 16, _MOST_COLUMNS), pieces=entries // 4)

    def most_pieces(self, parts: Sequence[Part]) -> int:
        """Return the most pieces that one window, and so one block, can have."""
        return min(sum(part.n_columns for part in parts), self.pieces + _LEAST_WINDOW * len(parts))


@dataclass(frozen=True)
class Cut:
    """Where one block lies in the parts."""

    spans: Array  # Rows of: a part, its first and stop column, its first and stop entry.
    n_columns: int
    n_pieces: int
    nnz: int
    longest_column: int


def windows_of(parts: Sequence[Part], cut: Cut) -> list["Window"]:
    """Return the pieces of a block, part by part, without reading a non-zero."""
    spans = cut.spans[:, :3].tolist()
    return [Window(number, parts[number], stop - first, first) for number, first, stop in spans]


def outline(windows: list["Window"]) -> tuple[Array, Array]:
    """Return the ids and the lengths of the columns that a block's pieces make up."""
    ids, indptr = _Joiner(windows).join(windows, [window.length for window in windows])
    return ids.copy(), np.diff(indptr)


def cut_into_blocks(parts: Sequence[Part], limits: BlockLimits) -> Iterator[Cut]:
    """Yield the blocks by ascending id. Only a window of each part's ids is in memory."""
    total = sum(part.n_columns for part in parts)
    windows = [
        Window(number, part, max(_LEAST_WINDOW, limits.pieces * part.n_columns // total))
        for number, part in enumerate(parts)
        if part.n_columns
    ]
    joiner = _Joiner(windows)
    while windows:
        # Up to the horizon, every part's columns are known.
        horizon = min((w.ids[-1] for w in windows if w.has_more), default=np.uint64(2**64 - 1))
        active = [window for window in windows if window.ids[0] <= horizon]
        counts = [int(window.ids.searchsorted(horizon, "right")) for window in active]
        cuts = _cuts(active, *joiner.join(active, counts), limits)
        if len(cuts) > 1 and any(window.has_more for window in windows):
            cuts.pop()  # The horizon cut it short, and a short block takes as many reads.
        yield from cuts
        stops = {part: stop for cut in cuts for part, _, stop, _, _ in cut.spans.tolist()}
        for window in active:
            if window.number in stops:
                window.move_to(stops[window.number])
        windows = [window for window in windows if len(window.ids)]


class Window:
    """The next few columns of a part."""

    def __init__(self, number: int, part: Part, length: int, first: int = 0) -> None:
        self.number, self.part, self.length = number, part, length
        self.move_to(first)

    def move_to(self, first: int) -> None:
        self.first = first
        length = min(self.length, self.part.n_columns - self.first)
        self.has_more = first + length < self.part.n_columns
        self.ids: Array = np.empty(length, np.uint64)
        self.indptr: Array = np.empty(length + 1, np.int64)
        if length:
            self.part.read("feature_ids", self.first, self.ids)
            self.part.read("indptr", self.first, self.indptr)


def _cuts(windows: list[Window], ids: Array, indptr: Array, limits: BlockLimits) -> list[Cut]:
    bounds = [0]
    while (first := bounds[-1]) < len(ids):
        fitting = int(indptr.searchsorted(indptr[first] + limits.entries, "right")) - 1
        bounds.append(max(first + 1, min(fitting, first + limits.columns)))
    last_ids = ids[np.array(bounds[1:]) - 1]
    spans = np.empty((len(last_ids), len(windows), 5), np.int64)
    for place, window in enumerate(windows):
        edges = np.append(0, window.ids.searchsorted(last_ids, "right"))
        columns, entries = window.first + edges, window.indptr[edges]
        spans[:, place, 0] = window.number
        spans[:, place, 1], spans[:, place, 2] = columns[:-1], columns[1:]
        spans[:, place, 3], spans[:, place, 4] = entries[:-1], entries[1:]
    cuts = []
    for block, first, stop in zip(spans, bounds[:-1], bounds[1:], strict=True):
        pieces = block[:, 2] - block[:, 1]
        nnz, longest = indptr[stop] - indptr[first], np.diff(indptr[first : stop + 1]).max()
        cuts.append(Cut(block[pieces > 0], stop - first, int(pieces.sum()), int(nnz), int(longest)))
    return cuts


class _Joiner:
    """Makes columns of pieces. It reuses its memory, since fresh pages would double its time."""

    def __init__(self, windows: list[Window]) -> None:
        capacity = sum(min(w.length, w.part.n_columns) for w in windows) * (len(windows) > 1)
        self._ids, self._sorter = np.empty(capacity, np.uint64), Sorter(capacity)
        self._lengths, self._indptr = np.empty(capacity, np.int64), np.empty(capacity + 1, np.int64)

    def join(self, windows: list[Window], counts: list[int]) -> tuple[Array, Array]:
        """Return the ids and the `indptr` of the merged columns, valid until the next call."""
        if len(windows) == 1:
            return windows[0].ids[: counts[0]], windows[0].indptr[: counts[0] + 1]
        stop = 0
        for window, count in zip(windows, counts, strict=True):
            own, indptr = slice(stop, stop := stop + count), window.indptr
            self._ids[own] = window.ids[:count]
            np.subtract(indptr[1 : count + 1], indptr[:count], out=self._lengths[own])
        ids = self._ids[:stop]
        count = _join_pieces(ids, self._sorter.sort(ids), self._lengths, self._indptr)
        return ids[:count], self._indptr[: count + 1]


@kernel
def _join_pieces(ids: Array, order: Array, lengths: Array, indptr: Array) -> int:
    """Move the distinct `ids` to the front, and return their number. No branch depends on them."""
    count, total, one = np.uint64(0), 0, np.uint64(1)
    indptr[0] = 0
    for rank in range(len(ids)):
        count += np.uint64(ids[rank] != ids[max(rank - 1, 0)])
        total += lengths[order[rank]]
        ids[count], indptr[count + one] = ids[rank], total
    return int(count) + min(len(ids), 1)
