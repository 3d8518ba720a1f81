"""The data frames of pandas, polars and Arrow as tables. Errors count their rows from 0."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Kind
from blitz_ooc.errors import DataError
from blitz_ooc.frames import Frame
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.buffers import BatchLimits, Needs, RowTooLongError
from blitz_ooc.readers.cells.block import NUMBER, Cells, ColumnCells
from blitz_ooc.readers.encoding.layout import BYTES_PER_COLUMN, CellsJob, Field, Origin
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.tables.arrow import arrow_cells, check_type
from blitz_ooc.readers.tables.objects import array_cells
from blitz_ooc.readers.tokens import shown
from blitz_ooc.traits import WEIGHT

_FIRST_ROWS, _GROWTH = 64, 8  # The size of a row is learnt from the block before.


class FrameTable:
    """One frame, with the labels and the weights that came beside it."""

    def __init__(
        self,
        frame: Frame,
        names: Sequence[str],
        vectors: tuple[Array | None, Array | None],
        schema: Schema,
        options: ReadOptions,
    ) -> None:
        given = zip((schema.label, schema.traits[WEIGHT]), vectors, strict=True)
        outside = {field: vector for field, vector in given if vector is not None}
        origin = Origin.typed("X", options.decimal_mark)
        self._layout = layout = schema.layout(names, "X", origin, outside=list(outside))
        self._frame, self._outside, self.shape = frame, list(outside.values()), frame.shape
        self._positions = np.array(layout.positions, np.intp)
        # Then the frame's own library can make the whole block at once.
        self._are_numbers = (
            not layout.kept
            and frame.are_numbers(self._positions)
            and all(field.kind in (Kind.NUMBER, Kind.UNDECIDED) for field in layout.fields)
            and all(vector.dtype.kind in "biuf" for vector in self._outside)
        )
        self.needs = Needs(BYTES_PER_COLUMN * len(layout.fields), len(layout.fields))

    def jobs(self, first_row: int, limits: BatchLimits) -> Iterator[CellsJob]:
        """Cells are copied at once, because a generator may refill its frame while a job waits."""
        layout, start = self._layout, 0
        if len(layout.fields) > limits.entries:
            raise RowTooLongError(f"X, row {first_row}", len(layout.fields))
        step = layout.block_rows(limits)
        step = step if self._are_numbers else min(step, _FIRST_ROWS)
        while start < self.shape[0]:
            rows = slice(start, start := min(start + step, self.shape[0]))
            cells = self._cells(rows, np.arange(first_row + rows.start, first_row + rows.stop))
            yield from layout.jobs_of(cells, limits)
            sizes = sum(len(each.values) for each in cells.vectors) / step, len(cells.text) / step
            step = min(_GROWTH * step, layout.block_rows(limits, *sizes))

    def _cells(self, rows: slice, lines: Array) -> Cells:
        outside = [vector[rows] for vector in self._outside]
        if self._are_numbers:
            numbers = np.empty((len(lines), len(self._layout.fields)))
            numbers[:, : len(self._positions)] = self._frame.cells(rows, self._positions)
            numbers[:, len(self._positions) :] = np.reshape(outside, (-1, len(lines))).T
            return Cells.of_numbers(lines, numbers, np.full(numbers.shape[1], NUMBER, np.uint8))
        arrays = [*self._frame.arrays(rows, self._positions), *outside]
        fields = self._layout.fields
        return Cells.of(lines, [_column(*pair) for pair in zip(arrays, fields, strict=True)])


def _column(array: Any, field: Field) -> ColumnCells:
    if not isinstance(array, np.ndarray):
        check_type(array.type, field.name, "X")
    try:
        return array_cells(array) if isinstance(array, np.ndarray) else arrow_cells(array)
    except ValueError as error:
        what = f"X: column {shown(field.name)}" if field.name else "y"
        raise DataError(f"{what} cannot be read, as {error}; flatten it, or leave it out") from None
