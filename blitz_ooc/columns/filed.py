"""Sparse columns whose non-zeros lie in scratch files, and are read a piece at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import ColumnBlock, NewtonModel, Pieces
from blitz_ooc.columns.sparse.block import SparseBlock
from blitz_ooc.columns.sparse.buffer import SparseBuffer
from blitz_ooc.columns.sparse.gram import cross_products
from blitz_ooc.runtime.foreign import gather
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team, ordered_map

_PIECE = 2**21  # Non-zeros that are still in a cache when they are multiplied.
_ALONE = Team(1)


@dataclass(frozen=True)
class FiledBlock(ColumnBlock):
    """Column k has `sizes[k]` entries, from the `starts[k]`-th on.

    For the indices and for the values, `sections` has a file's descriptor and their offset in it,
    and `staging` has memory with room for any two columns.
    """

    starts: Array
    sizes: Array
    sections: Sequence[tuple[int, int]]
    staging: tuple[Array, Array]

    is_resident = False

    def as_sparse(self) -> SparseBlock:
        """Read every column into memory of its own, which no fit has."""
        indices, data = (np.empty(self.sizes.sum(), array.dtype) for array in self.staging)
        indptr = self._load(np.arange(len(self.ids)), (indices, data), 0, _ALONE)
        return SparseBlock(self.ids, indptr, indices, data, moments=self.moments)

    def counts(self, columns: Array | slice = slice(None)) -> Array:
        return np.asarray(self.sizes[columns])

    def weighted_moments(self, weights: Array, held_out: Array, totals: tuple[float, int]) -> Array:
        figures = np.empty((3, len(self.ids)))
        for some, piece, _ in self._in_turn(np.arange(len(self.ids)), _PIECE, _ALONE):
            figures[:, some] = piece.weighted_moments(weights, held_out, totals)
        return figures

    def correlate(self, columns: Array, vector: Array, team: Team) -> Array:
        result = np.empty(len(columns))
        for some, piece, own in self._in_turn(columns, _PIECE, team):
            result[some] = piece.correlate(own, vector, team)
        return result

    def accumulate(self, columns: Array, weights: Array, result: Array, team: Team) -> None:
        for some, piece, own in self._in_turn(columns, _PIECE, team):
            piece.accumulate(own, weights[some], result, team)

    def gram_rows(
        self, columns: Array, row_weights: Array, means: Array, scales: Array, team: Team
    ) -> Array:
        """Some of the last columns stay in up to half of the staging, while all others go by."""
        result, first = np.empty((len(means), len(columns)), scales.dtype), -len(means)
        room = len(self.staging[0])
        for lanes, held, own in self._in_turn(columns[first:], room // 2, team):
            taken, units = int(held.indptr[-1]), scales[first:][lanes]
            for some, piece, others in self._in_turn(columns, room - taken, team, taken):
                entries = np.append(held.indptr[:-1], piece.indptr), *self.staging
                spread, passing = (own, means[lanes], units), (others + len(own), scales[some])
                result[lanes, some] = cross_products(entries, row_weights, spread, passing, team)
        return result

    def descend(
        self, columns: Array, model: NewtonModel, table: Array, norms: Array, w: Array, work: int
    ) -> int:
        """Each piece gets its share of the work in turn."""
        done, total = 0, max(int(self.sizes[columns].sum()), 1)
        for some, piece, own in self._in_turn(columns, len(self.staging[0]), _ALONE):
            share = work * int(piece.indptr[-1]) // total
            done += piece.descend(own, model, table[:, some].copy(), norms[some], w[some], share)
        return done

    def pieces(self, columns: Array, team: Team) -> Pieces:
        """Another thread, if there is one, reads the next piece into the other half."""
        half = len(self.staging[0]) // 2

        def load(task: tuple[int, slice]) -> tuple[slice, SparseBlock, Array]:
            return self._piece(columns, task[1], task[0] % 2 * half, _ALONE)

        runs = enumerate(self._runs(columns, min(half, _PIECE)))
        return ordered_map(load, runs, min(team.size, 2), 2)

    def _in_turn(self, columns: Array, size: int, team: Team, at: int = 0) -> Pieces:
        """As `pieces`, but each is read when it is wanted, into the staging from `at` on."""
        for some in self._runs(columns, min(size, len(self.staging[0]) - at)):
            yield self._piece(columns, some, at, team)

    def _runs(self, columns: Array, size: int) -> Iterator[slice]:
        ends, first = np.append(0, self.sizes[columns].cumsum()), 0
        while first < len(columns):
            stop = max(int(ends.searchsorted(ends[first] + size, "right")) - 1, first + 1)
            yield slice(first, first := stop)

    def _piece(
        self, columns: Array, some: slice, at: int, team: Team
    ) -> tuple[slice, SparseBlock, Array]:
        indptr = self._load(own := columns[some], self.staging, at, team)
        return some, SparseBlock(self.ids[own], indptr, *self.staging), np.arange(len(own))

    def _load(self, columns: Array, arrays: tuple[Array, Array], at: int, team: Team) -> Array:
        """Read columns into `arrays` from `at` on, neighbours together. Return their `indptr`."""
        starts, indptr = self.starts[columns], at + np.append(0, self.sizes[columns].cumsum())
        firsts = np.flatnonzero(np.diff(starts - indptr[:-1], prepend=np.inf))
        starts, ends = starts[firsts], np.append(indptr[firsts], indptr[-1])

        def read(kind: int) -> None:
            (descriptor, offset), width = self.sections[kind], arrays[kind].itemsize
            gather(descriptor, offset + width * starts, width * ends, arrays[kind].view(np.uint8))

        team.map(read, (0, 1))
        return np.asarray(indptr)


class FiledBuffer:
    """Stands in for a `SparseBuffer`, whose arrays it takes as its staging."""

    def __init__(self, n_columns: int, indices: Array, data: Array, folder: Path) -> None:
        self._ids = np.empty(n_columns, np.uint64)
        self._starts, self._sizes = np.empty((2, n_columns), np.int64)
        self._files, self._staging = (ScratchFile(folder), ScratchFile(folder)), (indices, data)
        self.count = 0

    def block(self, **details: Any) -> FiledBlock:
        """Return the columns, as views that last until the next change."""
        ids, starts, sizes = (each[: self.count] for each in (self._ids, self._starts, self._sizes))
        sections = [(file.descriptor, 0) for file in self._files]
        return FiledBlock(ids, starts, sizes, sections, self._staging, **details)

    def append(self, block: SparseBlock, columns: Array) -> None:
        """Write columns after the last one, as many at a time as the staging holds."""
        while len(columns):
            staged = SparseBuffer(len(columns), *self._staging)
            count = int(block.counts(columns).cumsum().searchsorted(staged.room, "right"))
            staged.append(block, columns[:count])
            self._write(staged.block())
            columns = columns[count:]

    def keep(self, columns: Array) -> None:
        """Let go of all but these columns, which ascend. The others leave gaps in the files."""
        self.count = len(columns)
        for record in (self._ids, self._starts, self._sizes):
            record[: self.count] = record[columns]

    def _write(self, block: SparseBlock) -> None:
        last, new = self.count - 1, slice(self.count, self.count + len(block.ids))
        end = int(self._starts[last] + self._sizes[last]) if self.count else 0
        for file, array in zip(self._files, (block.indices, block.data), strict=True):
            file.write(end * array.itemsize, array[: block.indptr[-1]])
        self._ids[new], self._sizes[new] = block.ids, block.counts()
        self._starts[new], self.count = end + block.indptr[:-1], new.stop
