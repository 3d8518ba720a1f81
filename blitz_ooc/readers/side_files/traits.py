"""Weights, offsets and events that come beside the rows, in a file or an array."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.frames import may_hold_text, real_numbers
from blitz_ooc.names import canonical
from blitz_ooc.readers.side_files.vectors import (
    RowNumbers,
    Vector,
    checked_numbers,
    content_of,
    is_npy,
    npy_numbers,
    text_pieces,
)
from blitz_ooc.readers.tables.objects import as_cell
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import LineError, check_text, is_missing, is_numeral, shown, to_number
from blitz_ooc.table_flags import InMemory
from blitz_ooc.traits import EVENT, OFFSET, WEIGHT, EventCodes, EventValue, Trait, Traits

_PIECE_ROWS = 2**16
_TRUTHS = {b"true": 1.0, b"false": 0.0}
_BLANK = -1.0


class SideTraits:
    """The vectors that some options give, read in step with the rows. A fault in one is fatal."""

    def __init__(self, options: Any, events: EventCodes, open_files: ExitStack) -> None:
        self._events, self._open_files, self.buffer_bytes = events, open_files, 0
        self._opened = {
            trait: self._open(trait, given)
            for trait in (WEIGHT, OFFSET, EVENT)
            if (given := getattr(options, trait.vector, None)) is not None
        }
        self.vectors = {trait.vector for trait in self._opened}

    def take(self, count: int, skipped: Sequence[int] = ()) -> Traits:
        """Return the traits of the next `count` rows, but for those at the places `skipped`."""
        traits = {}
        for trait, (_, vector) in self._opened.items():
            if len(numbers := vector.take(count)) < count:
                raise self._miscounted(trait, "more")
            traits[trait.vector] = np.delete(numbers, np.array(skipped, np.intp))
        return traits

    def finish(self, n_rows: int) -> None:
        """Refuse a vector that goes on beyond the rows."""
        for trait, (_, vector) in self._opened.items():
            if vector.length() > n_rows:
                raise self._miscounted(trait, n_rows)

    def _miscounted(self, trait: Trait, rows: int | str) -> DataError:
        name, vector = self._opened[trait]
        return DataError(
            f"{name}: it has {vector.taken} {trait.vector}, but the input has {rows} rows; "
            f"give one {trait.noun} a row, skipped rows included"
        )

    def _open(self, trait: Trait, given: Path | InMemory) -> tuple[str, Vector]:
        if isinstance(given, InMemory):
            return trait.vector, Vector(self._from_array(trait, given.values))
        source = self._open_files.enter_context(closing(Source(given)))
        if trait is not EVENT:
            vector: Vector = RowNumbers(source, trait.noun, trait.least)
        elif is_npy(source):
            vector = Vector(self._coded(npy_numbers(source, trait.noun), source.name))
        else:
            pieces = ((first, text.splitlines()) for first, text in text_pieces(source))
            vector = Vector(self._coded_texts(pieces, f"{source.name}, line", are_lines=True))
        self.buffer_bytes += 2 * source.buffer_bytes
        return source.name, vector

    def _from_array(self, trait: Trait, given: Any) -> Iterator[Array]:
        name, is_text = trait.vector, trait is EVENT and may_hold_text(given)
        array = np.asarray(given) if is_text else real_numbers(given, name)
        if array.shape not in ((array.size,), (array.size, 1)):
            raise DataError(f"{name} has shape {array.shape}; give one {trait.noun} a row")
        starts = range(0, array.size, _PIECE_ROWS)
        pieces = (array.reshape(-1)[start : start + _PIECE_ROWS] for start in starts)
        if is_text:
            cells = ([_as_bytes(cell) for cell in piece.tolist()] for piece in pieces)
            return self._coded_texts(zip(starts, cells, strict=True), f"{name}, row")
        numbers = checked_numbers(pieces, name, trait.noun, trait.least)
        return self._coded(numbers, name) if trait is EVENT else numbers

    def _coded(self, pieces: Iterable[Array], name: str) -> Iterator[Array]:
        first = 0
        for numbers in pieces:
            codes = self._events.coded(numbers)
            for row in np.flatnonzero(np.isnan(codes))[:1].tolist():
                why = self._events.why_not(numbers.item(row))
                raise DataError(f"{name}, row {first + row}: {why}; correct it")
            yield codes
            first += len(codes)

    def _coded_texts(
        self, pieces: Iterable[tuple[int, list[bytes]]], place: str, are_lines: bool = False
    ) -> Iterator[Array]:
        """A piece is the number of its first text, and the texts. Lines may be blank."""
        for first, texts in pieces:
            codes = dict.fromkeys(texts, _BLANK)
            for text in codes:
                token = content_of(text) if are_lines else text.strip()
                try:
                    codes[text] = self._code_of(token) if token or not are_lines else _BLANK
                except LineError as error:
                    raise DataError(f"{place} {first + texts.index(text)}: {error}") from None
            found = np.fromiter(map(codes.__getitem__, texts), np.float64, len(texts))
            yield found[found != _BLANK]

    def _code_of(self, token: bytes) -> float:
        if np.isnan(code := self._events.code_of(value := _event_value(token))):
            raise LineError(f"{self._events.why_not(value)}; give one of two values a row")
        return code


def _as_bytes(cell: Any) -> bytes:
    text = as_cell(cell)
    return text if isinstance(text, bytes) else text.encode(errors="surrogatepass")


def _event_value(token: bytes) -> EventValue:
    """Read a token as a table's cell is read."""
    check_text(token)
    if len(token) > 1 and token[:1] == token[-1:] == b'"':
        token = token[1:-1].strip()
    if is_missing(token):
        raise LineError("the event is missing; fill it in")
    if token.lower() in _TRUTHS:
        return _TRUTHS[token.lower()]
    if is_numeral(token):
        return to_number(token, "the event")
    try:
        return canonical(token.decode())
    except UnicodeDecodeError:
        raise LineError(f"the event, {shown(token)}, is not UTF-8; save it as UTF-8") from None
