"""CSV and its kin: a header of names, then numbers between commas, tabs, semicolons or bars."""

import csv
import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.names import canonical
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BatchJob
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Buffers, Needs
from blitz_ooc.readers.tables.columns import BYTES_PER_COLUMN, ColumnRoles
from blitz_ooc.readers.tables.decimals import DecimalMark
from blitz_ooc.readers.tables.headers import is_row, number_in
from blitz_ooc.readers.text.lines import Row, line_jobs
from blitz_ooc.readers.text.scanner import EMPTY, IGNORED, LABEL, scan_delimited
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import NUMBER, LineError, check_text, shown, trimmed
from blitz_ooc.runtime.log import log

LONGEST_HEADER = 2**23  # In bytes, with any lines above it.
_SEPARATORS = ",\t;|"
_SAMPLE_BYTES = 2**16
_TITLE_LINES = 20


class DelimitedReader:
    """Reads one table of text. Its separator and decimal mark come from its first lines."""

    def __init__(self, source: Source, columns: ColumnRoles, options: ReadOptions) -> None:
        self._source, self._skip_bad_rows = source, options.skip_bad_rows
        lines = _first_lines(source)
        header, self._separator = _find_header(lines, columns)
        place = f"{source.name}, line {header + 1}"
        try:
            self._names = _names(lines[header], self._separator)
        except LineError as error:
            raise DataError(f"{place}: {error}") from None
        below = lines[header + 1 :]
        rows = partial(map, partial(_cells_or_none, separator=self._separator), below)
        # R and Python's csv module can quote names, and no number.
        is_quoted = lines[header].count(b'"') >= 2 * len(self._names)
        is_quoted &= any(line.strip() and b'"' not in line for line in below[:2])
        if not is_quoted and is_row(self._names, rows(), columns):
            raise DataError(
                f"{place}: the table has no header: {shown(lines[header].strip())} looks like a "
                "row of numbers; add a line of column names above it or, if these are the names, "
                "put a letter in one of them"
            )
        self._roles = columns.roles(self._names, place)
        if any(line.strip() for line in lines[:header]):
            log.warning("%s: this is the header; the title above it is not read", place)
        self._header_lines, self._header_bytes = header + 1, sum(map(len, lines[: header + 1]))
        self._mark = DecimalMark(options.decimal_mark, self._separator, source.name)
        if any(b"." in line or b"," in line for line in below):
            self._mark.infer(rows, header + 2, self._roles >= LABEL, self._cell_name)
        self.marker = ord(self._separator)
        width = len(self._names)
        self.needs = Needs(source.buffer_bytes + BYTES_PER_COLUMN * width, entries=2 * width)

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[BatchJob | None]:
        self._source.text.read(self._header_bytes)
        line = self._header_lines + 1
        yield from line_jobs(self._source, self, buffers, self._skip_bad_rows, line)
        if not self._mark.is_certain:
            yield None
            self._mark.check_settled()

    def scan(self, text: Array, at: int, row: int, into: Buffers) -> tuple[int, int, bool]:
        point = self._mark.for_kernel
        return scan_delimited(text, at, row, into.arrays, self._roles, self.marker, point)

    def read_line(self, line: bytes, number: int) -> Row | None:
        cells = _cells(line, self._separator)
        if not any(cells):  # A spreadsheet's empty row.
            return None
        self._check_count(cells, line)
        label, ids, values = math.nan, [], []
        for position, (cell, role) in enumerate(zip(cells, self._roles.tolist(), strict=False)):
            if role == LABEL:
                label = self._to_number(cell, position, number)
            elif role == EMPTY and cell:
                raise LineError(
                    f"column {position + 1} has no name in the header; name it or, if it is "
                    "an index, remove it"
                )
            elif role not in (EMPTY, IGNORED):
                ids.append(role)
                values.append(self._to_number(cell, position, number))
        return label, np.array(ids, np.uint64), np.array(values, np.float64)

    def check_start(self, start: bytes) -> None:
        check_text(start.partition(self._separator.encode())[0])

    def _check_count(self, cells: list[bytes], line: bytes) -> None:
        width = len(self._names)
        if len(cells) == width or (len(cells) < width and not any(self._names[len(cells) :])):
            return
        if len(cells) > width and not any(cells[width:]):
            return
        check_text(line[:100])
        if len(cells) < width:
            remedy = f"there is none for column {shown(self._names[len(cells)])}"
        elif self._separator == ",":
            remedy = "a decimal comma or a thousands separator would cause that"
        else:
            remedy = "give each row one cell a column"
        raise LineError(f"the row has {len(cells)} cells, but the header has {width}; {remedy}")

    def _to_number(self, cell: bytes, position: int, line_number: int) -> float:
        what = self._cell_name(position)
        if not cell:
            raise LineError(f"{what} is empty; fill it in, with 0 if that is meant")
        if cell == self._names[position].encode() and not NUMBER.fullmatch(cell):
            raise LineError("the header comes again; give the tables as separate files")
        return self._mark.to_number(cell, what, line_number)

    def _cell_name(self, position: int) -> str:
        return f"the cell in column {shown(self._names[position])}"


def _first_lines(source: Source) -> list[bytes]:
    """Return whole lines from the start, with their ends: enough to hold a title and a header."""
    size = _SAMPLE_BYTES
    while True:
        head = source.text.peek(size)
        lines = head.splitlines(keepends=True)
        if len(head) < size and not source.text.error:
            return lines
        is_last_try = len(head) < size or size >= LONGEST_HEADER
        if len(lines) > (1 if is_last_try else 3):
            return lines[:-1]
        if is_last_try:
            cause = source.text.error or f"the header is too long; the limit is {size} bytes"
            raise DataError(f"{source.name}, line 1: {cause}")
        size *= 2


def _find_header(lines: list[bytes], columns: ColumnRoles) -> tuple[int, str]:
    """Return the position and separator of the header: the widest line with a wanted name."""
    best = None
    filled = [position for position, line in enumerate(lines) if line.strip()] or [0]
    for position in filled[:_TITLE_LINES]:
        splits = {each: _cells_or_none(lines[position], each) for each in _SEPARATORS}
        widest = [cell for cell in max(splits.values(), key=len) if cell]
        is_data = len(widest) > 1 and None not in map(number_in, widest)
        if is_data and best is not None and best[0][1] >= len(widest):
            break  # A line as wide as the rows is their header, whatever names are looked for.
        for separator, cells in splits.items():
            names = [canonical(cell.decode(errors="replace")) for cell in cells if cell]
            rank = (columns.is_header(names), len(names))
            if best is None or rank > best[0]:
                best = rank, position, separator
        if is_data:
            break  # Rows are never passed over as if they were a title.
    assert best is not None
    (is_found, _), position, separator = best
    if is_found:
        return position, separator
    return filled[0], max(_SEPARATORS, key=lambda each: lines[filled[0]].count(each.encode()))


def _names(line: bytes, separator: str) -> list[str]:
    check_text(line[:100])
    cells = _cells(line, separator)
    try:
        return [canonical(cell.decode()) for cell in cells]
    except UnicodeDecodeError as error:
        raise LineError(
            f"the encoding of the column name {shown(error.object)} is not UTF-8; "
            "save the table as UTF-8"
        ) from None


def _cells(line: bytes, separator: str) -> list[bytes]:
    text = trimmed(line.rstrip(b"\r\n")).decode("latin-1")  # Keeps every byte as it is.
    try:
        # The quote on a second line closes a cell left open, and so shows that there was one.
        reader = csv.reader([text, '"'], delimiter=separator, skipinitialspace=True)
        cells = next(reader)
    except csv.Error as error:
        raise LineError(f"a cell is too long ({error})") from None
    if reader.line_num > 1:
        raise LineError("a quote is not closed; a cell cannot hold a line break")
    return [cell.encode("latin-1").strip() for cell in cells]


def _cells_or_none(line: bytes, separator: str) -> list[bytes]:
    try:
        return _cells(line, separator)
    except LineError:
        return []
