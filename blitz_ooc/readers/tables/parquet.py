"""Parquet tables, a few rows at a time, through pyarrow.

Each column that is being read keeps a page in memory. If not all of them fit, a row group is
read in bands of columns, and every band but the last waits in a working file.
"""

import json
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, import_extra
from blitz_ooc.names import canonical
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BadRows, Batch, BatchJob
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Needs
from blitz_ooc.readers.matrices.arrays import dense_rows, dense_slab, finish
from blitz_ooc.readers.tables.columns import BYTES_PER_COLUMN, ColumnRoles
from blitz_ooc.readers.tables.pages import open_bytes
from blitz_ooc.readers.text.scanner import LABEL
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import shown
from blitz_ooc.runtime.files import blaming
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import MB, Budget

_LIBRARY_BYTES = 70 * MB  # pyarrow's code, and what its allocator keeps.
_READ_BYTES = 2**14
_COLUMN_BYTES = 4 * _READ_BYTES
_LEAST_BAND_BYTES = 8 * MB  # Opening a band is slow, so small columns share one.
_FOOTER_GROWTH = 12  # From its size in the file to its size in memory.
_SMALL_FOOTER = MB  # A larger one is weighed before it is loaded.
_UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")


class ParquetReader:
    """Reads one Parquet file. Errors count its rows from 1."""

    def __init__(
        self, source: Source, columns: ColumnRoles, options: ReadOptions, budget: Budget
    ) -> None:
        self._source, self._options = source, options
        self._arrow = import_extra("pyarrow", "tables", "reading Parquet")
        footer = _footer_size(source)
        fixed = _LIBRARY_BYTES + _FOOTER_GROWTH * footer
        if footer > _SMALL_FOOTER:
            with budget.phase():
                budget.reserve(fixed, f"load the Parquet footer of {source.name}")
        with self._open() as file, self._naming_damage():
            schema, metadata = file.schema_arrow, file.metadata
            index = columns.leave_out_index(_index_of(schema, metadata, source.name), source.name)
            fields = [each for each in schema if each.name not in index]
            roles = columns.roles([canonical(each.name) for each in fields], source.name).tolist()
            read = {role: each for role, each in zip(roles, fields, strict=True) if role >= LABEL}
            for each in read.values():
                self._check_type(each)
            self._names = {role: read[role].name for role in sorted(read)}
            self._costs = self._column_costs(metadata)
        self._ids = np.array([role for role in self._names if role != LABEL], np.uint64)
        self._n_rows = metadata.num_rows
        total = sum(self._costs.values())
        self._least_band = max([min(total, _LEAST_BAND_BYTES), *self._costs.values()])
        fixed += BYTES_PER_COLUMN * len(read) + self._least_band
        self.needs = Needs(fixed, len(read), extra_bytes=total - self._least_band)

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[BatchJob]:
        row, step = 0, dense_rows(len(self._names), limits)
        bands = _bands(self._costs, self._least_band + limits.extra_bytes)
        with self._open() as file:
            for group in range(file.num_row_groups):
                for cells in self._cells(file, group, bands, step):
                    yield partial(self._finish, cells, row)
                    row += cells.shape[1]
                    self._source.bytes_read = (self._source.size or 0) * row // self._n_rows

    def _cells(self, file: Any, group: int, bands: list[list[str]], step: int) -> Iterator[Array]:
        """Yield a row group, `step` rows at a time, as a row of cells for each column."""
        if len(bands) == 1:
            yield from self._band(file, group, bands[0], step)
            return
        folder = self._options.scratch or Path.cwd()
        folder.mkdir(parents=True, exist_ok=True)
        with blaming(folder), tempfile.TemporaryFile(dir=folder) as waiting:
            offsets = []
            for band in bands[:-1]:
                offsets.append(waiting.tell())
                waiting.writelines(cells.data for cells in self._band(file, group, band, step))
            for last in self._band(file, group, bands[-1], step):
                cells, first = np.empty((len(self._names), last.shape[1])), 0
                for number, band in enumerate(bands[:-1]):
                    waiting.seek(offsets[number])
                    offsets[number] += waiting.readinto(cells[first : first + len(band)].data)
                    first += len(band)
                cells[first:] = last
                yield cells

    def _band(self, file: Any, group: int, names: list[str], step: int) -> Iterator[Array]:
        """Yield some columns of a row group. Every band is cut at the same rows."""
        with self._naming_damage():
            left = file.metadata.row_group(group).num_rows
            for rows in file.iter_batches(step, [group], names, use_threads=False):
                if rows.num_rows != min(step, left):
                    break
                cells = np.empty((len(names), rows.num_rows))
                for position, name in enumerate(names):
                    cells[position] = self._numbers(rows.column(name))
                yield cells
                left -= rows.num_rows
            if left:
                raise OSError("a column does not have the rows that the footer gives")
        self._arrow.default_memory_pool().release_unused()

    def _finish(self, cells: Array, first_row: int) -> Batch:
        labels, features = (cells[0], cells[1:]) if LABEL in self._names else (None, cells)
        slab, bad = dense_slab(features.T, self._ids), BadRows(self._options.skip_bad_rows)
        return finish(slab, (labels, None), first_row, self._place, bad)

    def _place(self, row: int, feature: int | None) -> str:
        column = shown(self._names[LABEL if feature is None else feature])
        return f"{self._source.name}, row {row + 1}: the cell in column {column}"

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "tables", "reading Parquet")
        with ExitStack() as stack:
            with self._naming_damage():
                raw = stack.enter_context(self._arrow.OSFile(self._source.path))  # Never a URL.
                file = parquet.ParquetFile(
                    raw, buffer_size=_READ_BYTES, pre_buffer=False, page_checksum_verification=True
                )
            yield stack.enter_context(file)

    @contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (self._arrow.ArrowException, OSError, UnicodeError) as error:
            raise DataError(
                f"{self._source.name}: the Parquet file is cut short or damaged "
                f"({' '.join(str(error).split())}); copy or write it again"
            ) from None

    def _check_type(self, column: Any) -> None:
        types = self._arrow.types
        kinds = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
        if not any(is_kind(column.type) for is_kind in kinds):
            raise DataError(
                f"{self._source.name}: column {shown(column.name)} is not numeric: its type is "
                f"{shown(str(column.type))}; encode it as numbers, or remove it"
            )

    def _column_costs(self, metadata: Any) -> dict[str, int]:
        """Return the most memory that each column takes while it is read, in any row group."""
        costs = dict.fromkeys(self._names.values(), _COLUMN_BYTES)
        with open(self._source.path, "rb") as file:
            for group in map(metadata.row_group, range(metadata.num_row_groups)):
                for chunk in map(group.column, range(group.num_columns)):
                    if (name := chunk.path_in_schema) in costs:
                        cost = _COLUMN_BYTES + open_bytes(file.fileno(), chunk)
                        costs[name] = max(costs[name], cost)
        return costs

    def _numbers(self, column: Any) -> Array:
        """Return a column's values, NaN where it is empty. `to_numpy` would import pandas."""
        types = self._arrow.types
        if types.is_decimal(column.type) or types.is_boolean(column.type):
            return np.array(column.to_pylist(), np.float64)
        kind = "f" if types.is_floating(column.type) else "u"
        kind = "i" if types.is_signed_integer(column.type) else kind
        validity, data = column.buffers()
        rows = slice(column.offset, column.offset + len(column))
        values = np.frombuffer(data, f"{kind}{column.type.byte_width}", rows.stop)[rows]
        if not column.null_count:
            return values
        is_valid = np.unpackbits(np.frombuffer(validity, np.uint8), bitorder="little")[rows]
        return np.where(is_valid, values, np.nan)


def _footer_size(source: Source) -> int:
    """Return the bytes that the file's end gives its footer, or 0 if that cannot be right."""
    with open(source.path, "rb") as file:
        before = file.seek(max(file.seek(0, os.SEEK_END) - 8, 0))
        size = int.from_bytes(file.read(4), "little")
        return size if size < before and file.read(4) == b"PAR1" else 0


def _index_of(schema: Any, metadata: Any, name: str) -> list[str]:
    """Return the columns in which pandas, Dask or fastparquet has stored a data frame's index."""
    try:
        described = json.loads((metadata.metadata or {}).get(b"pandas", "{}"))
        entries = described.get("index_columns", [])
        index = {each for each in entries if isinstance(each, str)}  # A range is not stored.
    except (ValueError, TypeError, AttributeError, RecursionError):
        log.warning("%s: its pandas metadata is damaged, so an index may be trained on", name)
        index = set()
    return [each for each in schema.names if each in index or _UNNAMED_INDEX.fullmatch(each)]


def _bands(costs: dict[str, int], room: int) -> list[list[str]]:
    """Split the columns, in order, into bands that each cost no more than `room`."""
    left = room
    bands: list[list[str]] = [[]]
    for name, cost in costs.items():
        if cost > left:
            bands.append([])
            left = room
        bands[-1].append(name)
        left -= cost
    return bands
