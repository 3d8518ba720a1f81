"""What is known of each column of the tiles. It stays on the disk, and is read in slices."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.errors import DataError
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.tiled.tile import COUNT, MOST_COLUMNS, SQUARES, SUM
from blitz_ooc.rows.tiled.weighting import Weighting
from blitz_ooc.runtime.scratch import ScratchFile

SLICE = 2**15
_CANCELLED = 1e-13  # Centred squares below this share of the plain ones are only rounding.


class Catalogue:
    """Columns have *numbers* from 0, shelf after shelf. Within a shelf, ids ascend with them."""

    def __init__(self, ids: ScratchFile, figures: ScratchFile) -> None:
        self._ids, self._figures = ids, figures
        self.clear()

    def clear(self) -> None:
        """Forget every column."""
        self.n_columns, self.ends = 0, list[int]()  # The end of each shelf.
        self._far = np.empty(0, np.int64), np.empty(0)  # Shifted columns are full, and so few.
        self._places: dict[Weighting, tuple[int, int]] = {}  # An offset, and the columns there.

    def extend(self, ids: Array, centres: Array) -> None:
        """Add columns to the shelf that is being filled."""
        if self.n_columns + len(ids) > MOST_COLUMNS:
            raise DataError(
                f"--plan tall takes at most {MOST_COLUMNS:,} features that may have a weight; "
                "raise --min-count or λ"
            )
        self._ids.write(8 * self.n_columns, ids)
        if len(far := np.flatnonzero(centres)):
            numbers, known = self._far
            self._far = np.append(numbers, self.n_columns + far), np.append(known, centres[far])
        self.n_columns += len(ids)

    def end_shelf(self) -> None:
        self.ends.append(self.n_columns)

    def slices(self, numbers: range, length: int = SLICE, n_outputs: int = 1) -> Iterator[range]:
        """Cut some numbers into runs, each within a shelf, of `length` in all outputs together."""
        length = max(length // n_outputs, 1)
        for start, stop in pairwise([0, *self.ends]):
            own = range(max(start, numbers.start), min(stop, numbers.stop))
            yield from (own[first : first + length] for first in range(0, len(own), length))

    def ids(self, numbers: range) -> Array:
        ids = np.empty(len(numbers), np.uint64)
        self._ids.read(8 * numbers.start, ids)
        return ids

    def centres(self, numbers: range) -> Array:
        """Return what has been taken off each column's values."""
        centres, some = np.zeros(len(numbers)), slice(*self._far[0].searchsorted(_ends(numbers)))
        centres[self._far[0][some] - numbers.start] = self._far[1][some]
        return centres

    def record(self, weighting: Weighting, numbers: range, sums: Array) -> None:
        """Keep the statistics that follow from the `sums` of `Tile.describe`."""
        if self._places.get(weighting, (0, -1))[1] != self.n_columns:
            self._places[weighting] = self._figures.allot(24 * self.n_columns), self.n_columns
        offset, length = self._places[weighting]
        means = sums[:, SUM] / weighting.total
        with np.errstate(over="ignore", invalid="ignore"):
            squares = sums[:, SQUARES] - means * sums[:, SUM]
        squares[squares < _CANCELLED * sums[:, SQUARES]] = 0
        figures = sums[:, COUNT].astype(np.int64), means + self.centres(numbers), squares
        for place, figure in enumerate(figures):
            self._figures.write(offset + 8 * (place * length + numbers.start), figure)

    def statistics(self, weighting: Weighting, numbers: range) -> ColumnStatistics:
        """Return those of one of the `slices`."""
        (offset, length), figures = self._places[weighting], np.empty((3, len(numbers)))
        for place, figure in enumerate(figures):
            self._figures.read(offset + 8 * (place * length + numbers.start), figure)
        ids, (counts, means, squares) = self.ids(numbers), figures
        return ColumnStatistics(
            ids, counts.view(np.int64), means, squares, weighting.total, self.centres(numbers)
        )

    def find(
        self, ids: Array, n_columns: int, n_outputs: int
    ) -> Iterator[tuple[range, Array, Array]]:
        """Yield slices of the first columns, places in them, and which of `ids` stand there."""
        for numbers in self.slices(range(n_columns if len(ids) else 0), n_outputs=n_outputs):
            places, which = positions_of(self.ids(numbers), ids)
            if len(places):
                yield numbers, places, which


def _ends(numbers: range) -> tuple[int, int]:
    return numbers.start, numbers.stop
