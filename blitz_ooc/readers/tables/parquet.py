"""Parquet tables, a few rows at a time, through pyarrow.

Each column that is being read keeps a page in memory. If not all of them fit, a row group is
read in bands of columns, and every band but the last waits in a working file.
"""

import json
import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.errors import DataError, import_extra
from blitz_ooc.names import canonical
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Needs
from blitz_ooc.readers.cells.block import Cells, ColumnCells
from blitz_ooc.readers.encoding.layout import BYTES_PER_COLUMN, CellsJob, Origin
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.spool import Spool
from blitz_ooc.readers.tables.arrow import arrow_cells, check_type
from blitz_ooc.readers.tables.pages import open_bytes, value_bytes
from blitz_ooc.readers.text.streams import Source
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
        self,
        source: Source,
        keys: Mapping[str, str],
        schema: Schema,
        options: ReadOptions,
        budget: Budget,
    ) -> None:
        self._source, self._options = source, options
        self._arrow = import_extra("pyarrow", "tables", "reading Parquet")
        footer = _footer_size(source)
        fixed = _LIBRARY_BYTES + _FOOTER_GROWTH * footer
        if footer > _SMALL_FOOTER:
            with budget.phase():
                budget.reserve(fixed, f"load the Parquet footer of {source.name}")
        with self._open() as file, self._naming_damage():
            stored, metadata, place = file.schema_arrow, file.metadata, source.name
            index, self._durations = _from_pandas(metadata, place)
            names = [
                each for each in stored.names if each in index or _UNNAMED_INDEX.fullmatch(each)
            ]
            index = schema.leave_out_index(names, place)
            fields = [each for each in stored if each.name not in index]
            names = [*schema.matched([canonical(each.name) for each in fields], place)]
            origin = Origin.typed(place, options.decimal_mark)
            self._layout = schema.layout(names, place, origin, keys=keys)
            read = [fields[at] for at in self._layout.positions]
            for each in read:
                check_type(each.type, each.name, place)
            self._costs = dict.fromkeys((each.name for each in read), 0)
            self._row_sizes = [self._weigh(file, group) for group in range(file.num_row_groups)]
        self._n_rows = metadata.num_rows
        total = sum(self._costs.values())
        self._least_band = max([min(total, _LEAST_BAND_BYTES), *self._costs.values()])
        fixed += BYTES_PER_COLUMN * len(read) + self._least_band
        widest = math.ceil(max((entries for entries, _ in self._row_sizes), default=0))
        self.needs = Needs(fixed, len(read) + widest, extra_bytes=total - self._least_band)

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[CellsJob]:
        first, bands = 0, _bands(self._costs, self._least_band + limits.extra_bytes)
        with self._open() as file:
            for group, sizes in enumerate(self._row_sizes):
                rows = range(first, first := first + file.metadata.row_group(group).num_rows)
                starts = rows[:: self._layout.block_rows(limits, *sizes)]
                for cells in self._cells(file, group, bands, starts):
                    yield from self._layout.jobs_of(cells, limits)
                    size = self._source.size or 0
                    self._source.bytes_read = size * cells.lines.item(-1) // self._n_rows

    def _cells(
        self, file: Any, group: int, bands: list[list[str]], starts: range
    ) -> Iterator[Cells]:
        """Yield a row group, in blocks that start at these rows."""
        with closing(Spool(self._options.scratch or Path.cwd())) as spool:
            waiting = [[*map(spool.put, self._band(file, group, b, starts))] for b in bands[:-1]]
            for number, cells in enumerate(self._band(file, group, bands[-1], starts)):
                earlier = [each for band in waiting for each in band[number]().columns]
                yield Cells.of(cells.lines, [*earlier, *cells.columns]) if earlier else cells

    def _band(self, file: Any, group: int, names: list[str], starts: range) -> Iterator[Cells]:
        """Yield some columns of a row group. Every band is cut at the same rows."""
        with self._naming_damage():
            batches = file.iter_batches(starts.step, [group], names, use_threads=False)
            for start in starts:
                lines = np.arange(start, min(start + starts.step, starts.stop)) + 1
                if (rows := next(batches, None)) is None or rows.num_rows != len(lines):
                    raise OSError("a column does not have the rows that the footer gives")
                yield Cells.of(lines, [self._column(rows.column(name), name) for name in names])
            del batches
        self._arrow.default_memory_pool().release_unused()

    def _column(self, array: Any, name: str) -> ColumnCells:
        if name in self._durations and self._arrow.types.is_time64(array.type):  # From fastparquet.
            array = array.view(self._arrow.duration(array.type.unit))
        return arrow_cells(array)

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
        except DataError:
            raise
        except (self._arrow.ArrowException, OSError, ValueError) as error:
            raise DataError(
                f"{self._source.name}: the Parquet file is cut short or damaged "
                f"({' '.join(str(error).split())}); copy or write it again"
            ) from None

    def _weigh(self, file: Any, number: int) -> tuple[float, float]:
        """Return the entries of vectors and the bytes of text in a usual row of a row group.

        Raise each column's cost to the memory that it takes while this group is read.
        """
        group, costs, entries, text = file.metadata.row_group(number), Counter[str](), 0.0, 0.0
        with open(self._source.path, "rb") as raw:
            for leaf, path in enumerate(file.reader.column_paths):
                if path[0] in self._costs:
                    chunk = group.column(leaf)
                    costs[path[0]] += _COLUMN_BYTES + open_bytes(raw.fileno(), chunk)
                    entries += (len(path) > 1) * chunk.num_values / max(group.num_rows, 1)
                    text += value_bytes(raw.fileno(), chunk)
        self._costs = {name: max(cost, costs[name]) for name, cost in self._costs.items()}
        return entries, text


def _footer_size(source: Source) -> int:
    """Return the bytes that the file's end gives its footer, or 0 if that cannot be right."""
    with open(source.path, "rb") as file:
        before = file.seek(max(file.seek(0, os.SEEK_END) - 8, 0))
        size = int.from_bytes(file.read(4), "little")
        return size if size < before and file.read(4) == b"PAR1" else 0


def _from_pandas(metadata: Any, name: str) -> tuple[set[str], set[str]]:
    """Return the columns that pandas, Dask or fastparquet calls its index, and its durations."""
    try:
        described = json.loads((metadata.metadata or {}).get(b"pandas", "{}"))
        entries, columns = described.get("index_columns", []), described.get("columns", [])
        durations = {each["name"] for each in columns if "timedelta" in str(each["numpy_type"])}
        return {
            each for each in entries if isinstance(each, str)
        }, durations  # A range is no column.
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        log.warning("%s: its pandas metadata is damaged, so an index may be trained on", name)
        return set(), set()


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
