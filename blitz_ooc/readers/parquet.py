"""Parquet tables, a few rows at a time, through pyarrow."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from blitz_ooc.errors import DataError, import_extra
from blitz_ooc.memory import MB
from blitz_ooc.readers.arrays import dense_rows, dense_slab, finish
from blitz_ooc.readers.batch import BadRows, Batch, Buffers, Job, Limits, Needs
from blitz_ooc.readers.columns import BYTES_PER_COLUMN, Columns, canonical
from blitz_ooc.readers.scanner import LABEL
from blitz_ooc.readers.streams import Source
from blitz_ooc.readers.tokens import shown
from blitz_ooc.sparse import Array

_LIBRARY_BYTES = 70 * MB  # pyarrow's code, and what its allocator keeps.
_PAGES_BYTES = 5 * MB  # A column's dictionary and one page of it, packed and unpacked.
_READ_BYTES = 2**14
_COLUMN_BYTES = 4 * _READ_BYTES
_FOOTER_GROWTH = 12  # From its size in the file to its size in memory.


class ParquetReader:
    """Reads one Parquet file. Errors count its rows from 1."""

    def __init__(self, source: Source, columns: Columns, skip_bad_rows: bool) -> None:
        self._source, self._skip_bad_rows = source, skip_bad_rows
        self._arrow = import_extra("pyarrow", "tables", "reading Parquet")
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
            # pandas stores an index that has no name under one of these.
            fields = [each for each in schema if not each.name.startswith("__index_level_")]
        roles = columns.roles([canonical(each.name) for each in fields], source.name)
        read = [
            (each, role) for each, role in zip(fields, roles.tolist(), strict=True) if role >= LABEL
        ]
        for each, _ in read:
            self._check_type(each)
        self._names = {role: each.name for each, role in sorted(read, key=lambda pair: pair[1])}
        self._ids = np.array([role for role in self._names if role != LABEL], np.uint64)
        self._n_rows = metadata.num_rows
        fixed = _LIBRARY_BYTES + _FOOTER_GROWTH * metadata.serialized_size
        fixed += (BYTES_PER_COLUMN + _COLUMN_BYTES) * len(read) + self._pages_bytes(metadata)
        self.needs = Needs(fixed, entries=len(read))

    def jobs(self, limits: Limits, buffers: Iterator[Buffers]) -> Iterator[Job]:
        row, step = 0, dense_rows(len(self._names), limits)
        names = list(self._names.values())
        with self._open() as file:
            for group in range(file.num_row_groups):
                for rows in file.iter_batches(step, [group], names, use_threads=False):
                    cells = np.empty((len(names), rows.num_rows))
                    for position, name in enumerate(names):
                        cells[position] = self._numbers(rows.column(name))
                    yield partial(self._finish, cells, row)
                    row += rows.num_rows
                    self._source.bytes_read = (self._source.size or 0) * row // self._n_rows

    def _finish(self, cells: Array, first_row: int) -> tuple[Batch, BadRows]:
        def place(row: int, feature: int | None) -> str:
            column = shown(self._names[LABEL if feature is None else feature])
            return f"{self._source.name}, row {first_row + row + 1}: the cell in column {column}"

        labels, features = (cells[0], cells[1:]) if LABEL in self._names else (None, cells)
        slab = dense_slab(features.T, self._ids)
        return finish(slab, labels, None, place, BadRows(self._skip_bad_rows))

    @contextmanager
    def _open(self) -> Iterator[Any]:
        parquet = import_extra("pyarrow.parquet", "tables", "reading Parquet")
        try:
            with (
                self._arrow.OSFile(self._source.path) as raw,  # A local file, never a URL.
                parquet.ParquetFile(
                    raw, buffer_size=_READ_BYTES, pre_buffer=False, page_checksum_verification=True
                ) as file,
            ):
                yield file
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

    def _pages_bytes(self, metadata: Any) -> int:
        """Return the most that the open pages of one row group take."""
        names, most = set(self._names.values()), 0
        for group in map(metadata.row_group, range(metadata.num_row_groups)):
            sizes = (
                chunk.total_compressed_size + 2 * chunk.total_uncompressed_size
                for chunk in map(group.column, range(group.num_columns))
                if chunk.path_in_schema in names
            )
            most = max(most, sum(min(size, _PAGES_BYTES) for size in sizes))
        return most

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
