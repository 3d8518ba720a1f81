"""Cutting delimited text into records and cells.

A cell that begins with a quote runs to the next lone quote, over line ends too, and must end
there. If it does not, its record is broken, and ends with the line that the quote is on. So a
stray quote costs one line, and never swallows others unseen.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.cells.texts import Texts, span_at, trim
from blitz_ooc.readers.text.simd import WINDOW, eight_bytes, first_bit, matches, pointer
from blitz_ooc.runtime.jit import inline_kernel, kernel

# The role of a column that is not read: one may hold anything, the other nothing.
IGNORED, EMPTY = -1, -2
# What a record is like. Those from RAGGED on are broken.
SOUND, BLANK, ESCAPED, MULTILINE, RAGGED, HEADER, UNNAMED, STRAY_QUOTE, UNCLOSED = range(9)

_LF, _CR, _SPACE, _QUOTE = b'\n\r "'
_NO_QUOTE = 256
_BOM = 0xBFBBEF


@dataclass(frozen=True)
class Dialect:
    separator: str
    has_quotes: bool = True

    @property
    def marks(self) -> tuple[int, int]:
        """The separator and the quote, for a kernel."""
        return ord(self.separator), _QUOTE if self.has_quotes else _NO_QUOTE


@dataclass(frozen=True)
class Record:
    """A record from the top of a file, as Python looks at it."""

    line: int
    stop: int  # The byte after it.
    text: bytes
    cells: list[bytes]
    state: int


def records_of(head: bytes, dialect: Dialect) -> Iterator[Record]:
    """Yield the records of some whole lines, but for those that are blank."""
    text, at, line = Texts.of([head + b"\n"]).data, 0, 1
    roles = np.arange(head.count(dialect.separator.encode()) + 1)
    spans = np.empty((len(roles), 2), np.int32)
    while at < len(head):
        stop, n_cells, n_lines, state = _read_record(text, at, dialect.marks, roles, spans)
        if state != BLANK:
            cells = Texts(text, spans[:n_cells] if state < RAGGED else spans[:0]).tolist()
            yield Record(line, min(stop, len(head)), head[at:stop].rstrip(b"\r\n"), cells, state)
        at, line = stop, line + n_lines


@inline_kernel
def _cell_end(text: Any, at: int, separator: int) -> int:
    while True:
        ends = matches(text, at, separator) | matches(text, at, _LF) | matches(text, at, _CR)
        if ends:
            return at + first_bit(ends)
        at += WINDOW


@inline_kernel
def _next_line(text: Any, at: int, size: int) -> int:
    """Return the byte after the line end at `at`."""
    return at + 1 + int(text[at] == _CR and at + 1 < size and text[at + 1] == _LF)


@kernel
def _closing_quote(text: Any, at: int, size: int) -> tuple[int, int, bool]:
    """Return the next lone quote, or `size`; the line ends before it; and if any was doubled."""
    n_lines, is_escaped = 0, False
    while at < size:
        at = _cell_end(text, at, _QUOTE)
        if text[at] != _QUOTE:
            at, n_lines = _next_line(text, at, size), n_lines + 1
        elif text[at + 1] == _QUOTE:
            at, is_escaped = at + 2, True
        else:
            return at, n_lines, is_escaped
    return size, n_lines, is_escaped


@kernel
def _undouble_quotes(text: Any, start: int, stop: int) -> int:
    """Leave one quote of each two, and return the cell's new end."""
    at = kept = start
    while at < stop:
        text[kept] = text[at]
        at, kept = at + 1 + (text[at] == _QUOTE), kept + 1
    for at in range(kept, stop):
        text[at] = _SPACE
    return kept


@inline_kernel
def _record(
    text: Any, at: int, size: int, marks: tuple[int, int], roles: Any, width: int, spans: Any
) -> tuple[int, int, int, int, int]:
    """Put the span of column k at `spans[2 * roles[k]]`, for the first `width` columns.

    Return the record's end, its cells, the cells up to its last that is filled, its lines, and
    its state. A cell whose quotes are still doubled has its start inverted.
    """
    separator, quote = marks
    at += 3 * int(eight_bytes(text, at) & np.uint64(0xFFFFFF) == _BOM)  # From joining files.
    count, filled, n_lines, state = 0, 0, 1, SOUND
    while True:
        role = roles[count] if count < width else IGNORED
        while text[at] == _SPACE and separator != _SPACE:
            at += 1
        start, is_escaped = at, False
        if text[at] != quote:
            stop = at = _cell_end(text, at, separator)
        else:
            stop, breaks, is_escaped = _closing_quote(text, at + 1, size)
            at = size if stop == size else _cell_end(text, stop + 1, separator)
            after = trim(text, stop + 1, at) if stop + 1 < at else (at, at)
            if stop == size or (after[0] < after[1] and (breaks > 0 or role >= 0)):
                end = _next_line(text, _cell_end(text, start, _LF), size)
                return end, count, filled, n_lines, UNCLOSED if stop == size else STRAY_QUOTE
            start, n_lines = start + 1, n_lines + breaks
        start, stop = trim(text, start, stop)
        count += 1
        if start < stop:
            filled, state = count, UNNAMED if role == EMPTY else state
        if role >= 0:
            spans[2 * role], spans[2 * role + 1] = ~start if is_escaped else start, stop
            state = max(state, ESCAPED * is_escaped)
        if text[at] != separator:
            return _next_line(text, at, size), count, filled, n_lines, state if filled else BLANK
        at += 1


@kernel
def _unescape(text: Any, spans: Any, count: int) -> None:
    for k in range(0, 2 * count, 2):
        if spans[k] < 0:
            spans[k] = ~spans[k]
            start, stop = span_at(spans[k], spans[k + 1])
            spans[k + 1] = _undouble_quotes(text, start, stop)


@kernel
def _read_record(
    block: Array, at: int, marks: tuple[int, int], roles: Array, spans: Array
) -> tuple[int, int, int, int]:
    text, out = pointer(block), pointer(spans)
    stop, count, _, n_lines, state = _record(
        text, at, len(block), marks, pointer(roles), len(roles), out
    )
    _unescape(text, out, count if state < RAGGED else 0)
    return stop, count, n_lines, state


@kernel
def whole_records(
    block: Array, marks: tuple[int, int], roles: Array, spans: Array, is_full: bool
) -> int:
    """Return the bytes before a record that later text may complete. `spans` is scratch space.

    If the block `is_full` and the first record is such a one, that is broken.
    """
    text, at = pointer(block), 0
    while at < len(block) and not matches(text, at, _QUOTE):
        at += WINDOW
    at = 0 if at < len(block) else len(block)
    while at < len(block):
        stop, _, _, _, state = _record(
            text, at, len(block), marks, pointer(roles), len(roles), pointer(spans)
        )
        if state == UNCLOSED and (at > 0 or not is_full):
            break
        at = stop
    return at


@kernel
def split_rows(
    block: Array,
    place: tuple[int, int, int],
    marks: tuple[int, int],
    columns: tuple[Array, int, Array, bool],
    spans: Array,
    lines: Array,
) -> tuple[tuple[int, int, int], int, int, int, int]:
    """Fill rows of `spans` and `lines` from a place, which is a byte, a line and a row.

    `columns` has their roles, the least cells in a row, the header's text, and whether a row may
    have only empty cells. Stop at such a row, which is `BLANK`; at one whose every line looks like
    a row, which is `MULTILINE`; or at a record that is broken. Return its place, its end, its
    lines, its cells and its state.
    """
    (at, line, row), (roles, least, header, may_be_empty), text = place, columns, pointer(block)
    while at < len(block):
        out = pointer(spans[row])
        stop, count, filled, n_lines, state = _record(
            text, at, len(block), marks, pointer(roles), len(roles), out
        )
        if (
            state == BLANK
            and may_be_empty
            and count >= least
            and (count > 1 or text[at] == marks[1])
        ):
            lines[row] = line
            return (at, line, row), stop, n_lines, count, BLANK
        if state != BLANK:
            if state < STRAY_QUOTE and (count < least or filled > len(roles)):
                state = RAGGED
            elif state < RAGGED and _begins_with(text, at, stop, header):
                state = HEADER
            if state >= RAGGED:
                return (at, line, row), stop, n_lines, count, state
            is_suspect = n_lines > 1 and _has_full_lines(text, at, stop, marks[0], count - 1)
            if state == ESCAPED:
                _unescape(text, out, spans.shape[1])
            lines[row] = line
            if is_suspect:
                return (at, line, row), stop, n_lines, count, MULTILINE
            row += 1
        at, line = stop, line + n_lines
    return (at, line, row), at, 0, 0, SOUND


@inline_kernel
def _begins_with(text: Any, at: int, stop: int, header: Array) -> bool:
    """Return whether the record's first line is `header`, which is empty if there is none."""
    at += 3 * int(text[at] == _BOM & 0xFF)
    if not 0 < len(header) < stop - at <= len(header) + 2:
        return False
    for k in range(len(header)):
        if text[at + k] != header[k]:
            return False
    return bool(text[at + len(header)] <= _CR)


@kernel
def _has_full_lines(text: Any, at: int, stop: int, separator: int, expected: int) -> bool:
    while at < stop:
        at, count = _cell_end(text, at, separator), 0
        while text[at] == separator:
            at, count = _cell_end(text, at + 1, separator), count + 1
        if count != expected:
            return False
        at = _next_line(text, at, stop)
    return expected > 0
