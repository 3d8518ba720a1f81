"""Text as blocks of whole lines, each parsed by a kernel with Python to fall back on."""

import re
from collections.abc import Iterator
from functools import partial
from typing import Protocol, TypeAlias

import numpy as np
from numpy import uint64

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.errors import DataError
from blitz_ooc.readers.batch import BadRows, Batch, BatchJob
from blitz_ooc.readers.buffers import (
    LONGEST_ROW,
    TEXT_BYTES_PER_ENTRY,
    BatchLimits,
    BufferRing,
    Buffers,
    RowTooLongError,
)
from blitz_ooc.readers.precision import fits_float32
from blitz_ooc.readers.text.simd import WINDOW, count_bits, matches, pointer
from blitz_ooc.readers.text.streams import Chunks, Source, StreamError
from blitz_ooc.readers.tokens import LONGEST_TOKEN, LineError, trimmed
from blitz_ooc.runtime.jit import kernel

LINE_END = re.compile(rb"\r\n?|\n")
_BLOCK_BYTES = 2**22  # Unless one line is longer.
_LONGEST_LINE = LONGEST_ROW * TEXT_BYTES_PER_ENTRY
_PAGE_BYTES = 4096
_LF, _CR = b"\n\r"

Row: TypeAlias = tuple[float, Array, Array]  # The label, the ids and the values, zeros included.


class Grammar(Protocol):
    """The lines of one text format."""

    marker: int  # A byte that a line holds at least once for each entry but one.

    def scan(self, text: Array, at: int, row: int, into: Buffers) -> tuple[int, int, bool]:
        """Run the format's kernel; see `scanner.scan_libsvm`."""

    def read_line(self, line: bytes, number: int) -> Row | None:
        """Return the row of a line that the kernel left, None if it is blank, or raise why not."""

    def check_start(self, start: bytes) -> None:
        """Raise the fault in the start of a line that is too long, if it has one."""


@kernel
def _count(text: Array, marker: int) -> tuple[int, int]:
    """Return the markers and the line ends in `text`, whose last byte is only looked ahead to."""
    start, size = pointer(text), len(text) - 1
    markers = lines = 0
    for at in range(0, size, WINDOW):
        inside = (uint64(1) << uint64(min(size - at, WINDOW))) - uint64(1)
        lone_returns = matches(start, at, _CR) & ~matches(start, at + 1, _LF)
        markers += count_bits(matches(start, at, marker) & inside)
        lines += count_bits((matches(start, at, _LF) | lone_returns) & inside)
    return markers, lines


@kernel
def _cut(text: Array, marker: int, most_entries: int, most_lines: int) -> tuple[int, int]:
    """Return the bytes and number of the first whole lines of `text[:-1]` that fit a block."""
    stop = entries = lines = 0
    step = _PAGE_BYTES
    while stop < len(text) - 1 and step > 0:
        end = min(stop + step, len(text) - 1)
        markers, ends = _count(text[stop : end + 1], marker)
        if entries + markers + ends > most_entries or lines + ends > most_lines:
            step //= 2
        else:
            stop, entries, lines = end, entries + markers + ends, lines + ends
    while stop > 0 and text[stop - 1] != _LF and (text[stop - 1] != _CR or text[stop] == _LF):
        stop -= 1
    return stop, lines


class _Cutter:
    """Fills buffers with whole lines, and carries what is left over to the next."""

    def __init__(self, chunks: Chunks, marker: int, limits: BatchLimits) -> None:
        self._chunks, self._marker, self._limits = chunks, marker, limits
        self._capacity = limits.entries * TEXT_BYTES_PER_ENTRY
        self._at_end = False
        self.rest: Array = np.empty(0, np.uint8)
        self.error: StreamError | None = None

    @property
    def is_done(self) -> bool:
        return self._at_end and (len(self.rest) == 0 or self.error is not None)

    def cut(self, text: Array) -> tuple[Array, int]:
        """Return the next lines, in `text`, and their number: 0 at the end or if none fits."""
        size, wanted = len(self.rest), min(_BLOCK_BYTES, self._capacity)
        text[:size] = self.rest
        while True:
            size = self._fill(text, size, wanted)
            if self._at_end and not self.error and size and text[size - 1] != _LF:
                text[size] = _LF
                size += 1
            text[size] = _LF  # A CR that comes last may be half of a line end: it must wait.
            limits = self._limits
            stop, lines = _cut(text[: size + 1], self._marker, limits.entries, limits.rows)
            if lines or self._at_end or wanted == self._capacity:
                self.rest = text[stop:size]
                return text[:stop], lines
            wanted = min(2 * wanted, self._capacity)

    def cut_long_line(self, text: Array) -> tuple[int, int]:
        """Read the line that `cut` left into `text`, if it fits. Return its bytes and markers."""
        chunks, size, markers, end = self._chunks, 0, 0, None
        chunks.put_back(self.rest.tobytes())
        self.rest, self._at_end = self.rest[:0], False
        while not end and size <= _LONGEST_LINE:
            chunk = next(chunks, b"\n")
            end = LINE_END.search(chunk)
            stop = end.end() if end else len(chunk)
            chunks.put_back(chunk[stop:])
            if size + stop <= len(text):
                text[size : size + stop] = np.frombuffer(chunk, np.uint8, stop)
            size, markers = size + stop, markers + chunk.count(self._marker, 0, stop)
        if end and end[0] == b"\r" and chunks.peek(1) == b"\n":
            chunks.read(1)
        return size, markers

    def _fill(self, text: Array, size: int, wanted: int) -> int:
        try:
            while size < wanted and not self._at_end:
                taken = self._chunks.read_into(text.data[size:wanted])
                size += taken
                self._at_end = taken == 0
        except StreamError as error:
            self._at_end, self.error = True, error
        return size


def line_jobs(
    source: Source, grammar: Grammar, buffers: BufferRing, skip_bad_rows: bool, line: int = 1
) -> Iterator[BatchJob | None]:
    """Yield a job for each block of what is left of `source`, which starts at `line`."""
    cutter = _Cutter(source.text, grammar.marker, buffers.limits)
    while cutter.error or not cutter.is_done:
        into = next(buffers)
        text, lines = cutter.cut(into.text)
        # Even without lines there is a job, so that buffers and jobs stay in step.
        yield partial(_parse, text, source.name, line, grammar, into, BadRows(skip_bad_rows))
        line += lines
        place = f"{source.name}, line {line}"
        if not lines and cutter.error:
            raise DataError(f"{place}: {cutter.error}")
        if not lines and not cutter.is_done:
            yield None
            text, into = _long_line(cutter, grammar, buffers, place)
            yield partial(_parse, text, source.name, line, grammar, into, BadRows(skip_bad_rows))
            yield None
            line += 1
    source.close()


def _long_line(
    cutter: _Cutter, grammar: Grammar, buffers: BufferRing, place: str
) -> tuple[Array, Buffers]:
    """Read a line that no block holds into the memory of all of them."""
    try:
        grammar.check_start(cutter.rest[: 16 * LONGEST_TOKEN].tobytes())
        size, markers = cutter.cut_long_line(buffers.whole(0).text)
    except (LineError, StreamError) as error:
        raise DataError(f"{place}: {error}") from None
    if size > _LONGEST_LINE:
        raise RowTooLongError(place, LONGEST_ROW + 1)
    entries = markers + 1
    # Text may take the room of entries that the line does not have.
    needed = max(entries, -(-(size + Buffers.PARSED_BYTES * entries) // Buffers.ENTRY_BYTES))
    if needed > buffers.limits.lone_entries:
        raise RowTooLongError(place, needed)
    into = buffers.whole(entries)
    return into.text[:size], into


def _parse(
    text: Array, name: str, line: int, grammar: Grammar, into: Buffers, bad: BadRows
) -> Batch:
    at, rows, all_short = grammar.scan(text, 0, 0, into)
    counted = 0
    while at < len(text):
        line += _count(text[counted : at + 1], grammar.marker)[1]
        counted = at
        end = LINE_END.search(text.data, at)
        assert end is not None
        try:
            if row := grammar.read_line(trimmed(text[at : end.start()].tobytes()), line):
                _append(row, rows, into)
                rows += 1
        except LineError as error:
            bad.add(rows + len(bad.positions), f"{name}, line {line}: {error}")
        at, rows, _ = grammar.scan(text, end.end(), rows, into)
        all_short = False
    entries = into.indptr[rows]
    block = RowBlock(
        into.labels[:rows], into.indptr[: rows + 1], into.ids[:entries], into.values[:entries]
    )
    return Batch(block, None, all_short or fits_float32(block.values), bad)


def _append(row: Row, position: int, into: Buffers) -> None:
    label, ids, values = row
    is_entry = values != 0
    first = into.indptr[position]
    stop = into.indptr[position + 1] = first + np.count_nonzero(is_entry)
    into.labels[position] = label + 0.0
    into.ids[first:stop], into.values[first:stop] = ids[is_entry], values[is_entry]
