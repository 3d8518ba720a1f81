"""CSV and its kin: cells between commas, tabs, semicolons or bars."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Kind
from blitz_ooc.errors import DataError
from blitz_ooc.names import canonical
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import REPORTED_ROWS
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Needs
from blitz_ooc.readers.cells.block import Cells
from blitz_ooc.readers.cells.decimals import DecimalMark
from blitz_ooc.readers.encoding.layout import BYTES_PER_COLUMN, CellsJob, Origin
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.tables import records
from blitz_ooc.readers.tables.headers import (
    Top,
    find_top,
    has_row_names,
    is_header,
    is_row,
    number_in,
)
from blitz_ooc.readers.tables.records import records_of
from blitz_ooc.readers.text.lines import Lines, line_blocks
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import LineError, check_text, shown, trimmed
from blitz_ooc.runtime.log import log

LONGEST_HEADER = 2**23  # In bytes, with any lines above it.
_SAMPLE_BYTES = 2**16
_NO_QUOTES = "if quotes are ordinary characters in this table, give --no-quotes"
_QUOTE_FAULTS = {
    records.UNCLOSED: f"a quote is not closed; close it or, {_NO_QUOTES}",
    records.STRAY_QUOTE: "a cell goes on after its closing quote; write a quote inside a quoted "
    f"cell twice or, {_NO_QUOTES}",
    records.MULTILINE: "a quoted cell runs over lines that each look like a row; if that is "
    f"meant, give --quotes, and {_NO_QUOTES}",
}


class DelimitedReader:
    """Reads one table of text, with the `keys` of its folders as further columns."""

    def __init__(
        self, source: Source, keys: Mapping[str, str], schema: Schema, options: ReadOptions
    ) -> None:
        self._source, self._schema = source, schema
        head = _first_lines(source)
        top = find_top(head, options.separator, schema)
        self._dialect, first = top.dialect, top.records[top.first]
        self.marker, place = top.dialect.marks[0], f"{source.name}, line {first.line}"
        names = self._names_in(top, place, is_certain=bool(options.header))
        mark = DecimalMark(options.decimal_mark, top.dialect.separator, source.name)
        origin = Origin(source.name, "line", mark)
        self._names, self._layout = names, schema.layout(names, place, origin, keys=keys)
        schema.separator = top.dialect.separator
        if top.first:
            what = "header" if schema.has_header else "first row"
            log.warning("%s: this is the %s; the title above it is not read", place, what)
        roles = zip(self._layout.positions, self._layout.fields, strict=False)
        self._labels = {  # Where the label is, if it is read, and what the first rows have there.
            at: {row.cells[at] for row in top.records if at < len(row.cells)}
            for at, field in roles
            if field is schema.label
        }
        self._set_roles(place)
        above = top.records[: top.first + schema.has_header]
        self._top = head[: above[-1].stop] if above else b""
        has_words = schema.has_header and None in map(number_in, filter(None, first.cells))
        self._header_text = np.frombuffer(trimmed(first.text) * has_words, np.uint8).copy()
        self._infer_mark(head, len(self._top))
        width = len(names)
        self.needs = Needs(source.buffer_bytes + BYTES_PER_COLUMN * width, entries=2 * width)

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[CellsJob | None]:
        self._source.text.read(len(self._top))
        most_rows = self._layout.block_rows(limits) if self._layout.crosses else limits.rows
        sizes, line = (self._layout.block_bytes(limits), most_rows), len(self._top.splitlines()) + 1
        for lines in line_blocks(self._source, self, buffers, sizes, line):
            yield self._layout.job(partial(self._cells, lines)) if lines else None

    def whole(self, text: Array, is_full: bool) -> int:
        if not self._dialect.has_quotes:
            return len(text)
        spans = np.empty((self._n_read, 2), np.int32)
        return records.whole_records(text, self._dialect.marks, self._roles, spans, is_full)

    def check_start(self, start: bytes) -> None:
        check_text(start[:100])

    def _names_in(self, top: Top, place: str, is_certain: bool) -> Sequence[str]:
        """`is_certain` if `--header` was given."""
        schema, (first, *below) = self._schema, top.records[top.first :]
        rows = [row.cells for row in below]
        try:
            check_text(first.text[:100])
            names = _header_names(top) if schema.has_header else None
        except LineError as error:
            raise DataError(f"{place}: {error}") from None
        if names is None:
            numbers = schema.numbered(top.width, place)
            if is_header(first.cells, rows, schema):
                log.warning(
                    "%s: this looks like a header, but is read as a row; see --header", place
                )
            return numbers
        # R and Python's csv module can quote names, and no number.
        is_quoted = first.text.count(b'"') >= 2 * len(first.cells)
        is_quoted &= any(row.text.count(b'"') < 2 * len(row.cells) for row in below[:2])
        if not (is_quoted or is_certain) and is_row(names, rows, schema):
            row = next(
                each
                for each in top.records
                if each is first or (len(each.cells) == top.width and any(each.cells[1:]))
            )
            raise DataError(
                f"{self._source.name}, line {row.line}: the table has no header: "
                f"{shown(row.text.strip())} looks like a row; give --no-header or, if these are "
                "the names, --header"
            )
        return schema.matched(names, place)

    def _set_roles(self, place: str) -> None:
        """Unnamed columns at the start are an index. Any others must be empty."""
        names, schema, read = self._names, self._schema, list(self._layout.positions)
        n_index = len(list(itertools.takewhile("".__eq__, names)))
        is_empty = [schema.is_open and not name for name in names[n_index:]]
        self._roles = np.where([False] * n_index + is_empty, records.EMPTY, records.IGNORED)
        self._roles[read], self._n_read = np.arange(len(read)), len(read)
        self._least = max((at + 1 for at, name in enumerate(names) if name), default=1)
        # A spreadsheet's empty row is no row, unless training had such cells and no label is due.
        is_unlabelled = not (
            schema.is_open or schema.need_labels or any(map(schema.is_label, names))
        )
        self._may_be_empty = is_unlabelled and any(
            not c.kind.is_numeric or c.has_missing for c in schema.known.columns
        )
        if n_index and schema.is_open:
            schema.warn_once(
                place, "the first column has no name, so it is an index and is dropped"
            )

    def _infer_mark(self, head: bytes, start: int) -> None:
        mark, layout = self._layout.origin.mark, self._layout
        if mark.is_certain or not (b"." in head[start:] or b"," in head[start:]):
            return
        rows = [(r.line, r.cells) for r in records_of(head, self._dialect) if r.stop > start]
        fields = dict(zip(layout.positions, layout.fields, strict=False))
        may_be_numbers = (Kind.NUMBER, Kind.UNDECIDED)
        mark.infer(rows, {at: f.cell for at, f in fields.items() if f.kind in may_be_numbers})

    def _cells(self, block: Lines) -> Cells:
        text = block.text
        columns = self._roles, self._least, self._header_text, self._may_be_empty
        most = min(block.count, len(text) // self._least) + 1
        spans, lines = np.empty((most, self._n_read, 2), np.int32), np.empty(most, np.int64)
        place, marks, broken, causes = (0, block.first, 0), self._dialect.marks, [], list[str]()
        while True:
            (at, line, row), stop, n_lines, n_cells, state = records.split_rows(
                text, place, marks, columns, spans, lines
            )
            if state == records.SOUND:
                break
            if state < records.RAGGED and self._allows(state, text[at:stop].tobytes(), line):
                row += 1
            else:
                broken.append(line)
                if len(causes) < REPORTED_ROWS:
                    causes.append(self._cause(state, n_cells, text[at:stop].tobytes()))
            place = stop, line + n_lines, row
        cells = Cells.of_text(lines[:row], text, spans[:row])
        return replace(cells, broken_lines=np.array(broken, np.int64), causes=tuple(causes))

    def _allows(self, state: int, record: bytes, line: int) -> bool:
        """Judge a record that may or may not be a row, and warn if it is taken for one."""
        schema, separator = self._schema, self._dialect.separator.encode()
        if state == records.BLANK:
            schema.warn_once(
                self._layout.origin.place(line), "a row of empty cells gets a prediction too"
            )
            return True
        lines = [each.split(separator) for each in record.splitlines()]
        have_labels = any(
            all(at < len(cells) and cells[at].strip(b'" ') in labels for cells in lines)
            for at, labels in self._labels.items()
        )
        # Then two stray quotes are likelier than a cell that holds whole rows.
        if schema.quotes is None and not (have_labels or separator == b"\t"):
            schema.warn_once(self._layout.origin.place(line), _QUOTE_FAULTS[records.MULTILINE])
            return True
        return bool(schema.quotes)

    def _cause(self, state: int, n_cells: int, text: bytes) -> str:
        names = self._names
        if state in _QUOTE_FAULTS:
            return _QUOTE_FAULTS[state]
        if state == records.HEADER:
            return "the header comes again; give the tables as separate files"
        if state == records.UNNAMED:
            cells = next(records_of(text, self._dialect)).cells
            at = next(k for k, role in enumerate(self._roles) if role == records.EMPTY and cells[k])
            return f"column {at + 1} has no name in the header; name it, or remove it"
        try:
            check_text(text[:100])
        except LineError as error:
            return str(error)
        if n_cells < len(names):
            remedy = f"there is none for column {shown(names[n_cells])}"
        elif self._dialect.separator == ",":
            remedy = "an unquoted comma in a text, a decimal comma or a thousands separator would "
            remedy += "cause that"
        else:
            remedy = "give each row one cell a column"
        what = "the header has" if self._schema.has_header else "the others have"
        remedy += f"; {_NO_QUOTES}" * (self._dialect.has_quotes and len(text.splitlines()) > 1)
        return f"the row has {n_cells} cells, but {what} {len(names)}; {remedy}"


def _header_names(top: Top) -> list[str]:
    header = top.records[top.first]
    if header.state in _QUOTE_FAULTS:
        raise LineError(_QUOTE_FAULTS[header.state])
    try:
        return [""] * has_row_names(top) + [canonical(cell.decode()) for cell in header.cells]
    except UnicodeDecodeError as error:
        raise LineError(
            f"the encoding of the column name {shown(error.object)} is not UTF-8; "
            "save the table as UTF-8, or name its --encoding, such as cp1252"
        ) from None


def _first_lines(source: Source) -> bytes:
    """Return whole lines from the start, with their ends: enough to hold a title and a header."""
    size = _SAMPLE_BYTES
    while True:
        head = source.text.peek(size)
        if len(head) < size and not source.text.error:
            return head
        lines = head.splitlines(keepends=True)
        is_last_try = len(head) < size or size >= LONGEST_HEADER
        if len(lines) > (1 if is_last_try else 3):
            return b"".join(lines[:-1])
        if is_last_try:
            cause = source.text.error or f"the header is too long; the limit is {size} bytes"
            line = 1 + sum(each.endswith((b"\n", b"\r")) for each in lines) * bool(
                source.text.error
            )
            raise DataError(f"{source.name}, line {line}: {cause}")
        size *= 2
