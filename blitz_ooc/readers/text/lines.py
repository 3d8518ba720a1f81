"""Text as blocks of whole lines, which threads can parse apart."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy import uint64

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.readers.buffers import (
    LONGEST_ROW,
    TEXT_BYTES_PER_ENTRY,
    BufferRing,
    Buffers,
    RowTooLongError,
)
from blitz_ooc.readers.text.simd import WINDOW, count_bits, matches, pointer
from blitz_ooc.readers.text.streams import Chunks, Source, StreamError
from blitz_ooc.readers.tokens import LONGEST_TOKEN, LineError
from blitz_ooc.runtime.jit import kernel

LINE_END = re.compile(rb"\r\n?|\n")
_LONGEST_LINE = LONGEST_ROW * TEXT_BYTES_PER_ENTRY
_PAGE_BYTES = 4096
_LF, _CR = b"\n\r"


@dataclass(frozen=True)
class Lines:
    """So many lines from line `first` on, in the text of some buffers."""

    text: Array
    first: int
    count: int
    buffers: Buffers


class Grammar(Protocol):
    """The lines of one text format."""

    marker: int  # A byte that a line holds at least once for each entry but one.

    def whole(self, text: Array, is_full: bool) -> int:
        """Return the bytes of these lines that need no later one; if `is_full`, not 0."""

    def check_start(self, start: bytes) -> None:
        """Raise the fault in the start of a line that is too long, if it has one."""


@kernel
def count_marks(text: Array, marker: int) -> tuple[int, int]:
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
        markers, ends = count_marks(text[stop : end + 1], marker)
        if entries + markers + ends > most_entries or lines + ends > most_lines:
            step //= 2
        else:
            stop, entries, lines = end, entries + markers + ends, lines + ends
    while stop > 0 and text[stop - 1] != _LF and (text[stop - 1] != _CR or text[stop] == _LF):
        stop -= 1
    return stop, lines


class _Cutter:
    """Fills buffers with whole lines, and carries what is left over to the next."""

    def __init__(
        self, chunks: Chunks, grammar: Grammar, entries: int, sizes: tuple[int, int]
    ) -> None:
        self._chunks, self._grammar, self._marker = chunks, grammar, grammar.marker
        self._entries, (self._usual_bytes, self._most_lines) = entries, sizes
        self._capacity = entries * TEXT_BYTES_PER_ENTRY
        self._at_end = False
        self.rest: Array = np.empty(0, np.uint8)
        self.error: StreamError | None = None

    @property
    def is_done(self) -> bool:
        return self._at_end and (len(self.rest) == 0 or self.error is not None)

    def cut(self, text: Array) -> tuple[Array, int]:
        """Return the next lines, in `text`, and their number: 0 at the end or if none fits."""
        size, wanted = len(self.rest), min(self._usual_bytes, self._capacity)
        text[:size] = self.rest
        while True:
            size = self._fill(text, size, wanted)
            if self._at_end and not self.error and size and text[size - 1] != _LF:
                text[size] = _LF
                size += 1
            text[size] = _LF  # A CR that comes last may be half of a line end: it must wait.
            is_full = (self._at_end and size <= wanted + 1) or wanted == self._capacity
            some = text[: (size if is_full else min(size, wanted)) + 1]
            stop, lines = _cut(some, self._marker, self._entries, self._most_lines)
            if (whole := self._grammar.whole(text[:stop], is_full)) < stop:
                stop, lines = whole, count_marks(text[: whole + 1], self._marker)[1]
            if lines or is_full:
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


def line_blocks(
    source: Source, grammar: Grammar, buffers: BufferRing, sizes: tuple[int, int], line: int = 1
) -> Iterator[Lines | None]:
    """Yield what is left of `source`, which starts at `line`, with None as a `Reader` does.

    `sizes` are the usual bytes of a block, unless one line is longer, and its most lines.
    """
    cutter = _Cutter(source.text, grammar, buffers.limits.entries, sizes)
    while cutter.error or not cutter.is_done:
        into = next(buffers)
        text, lines = cutter.cut(into.text)
        yield Lines(
            text, line, lines, into
        )  # Even if empty, so that buffers and jobs stay in step.
        line += lines
        place = f"{source.name}, line {line}"
        if not lines and cutter.error:
            raise DataError(f"{place}: {cutter.error}")
        if not lines and not cutter.is_done:
            yield None
            text, into = _long_line(cutter, grammar, buffers, place)
            yield Lines(text, line, 1, into)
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
