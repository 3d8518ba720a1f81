"""Vectors that are read a piece at a time: from memory, from .npy data, or from text."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.readers.text.streams import Source, StreamError
from blitz_ooc.readers.tokens import LONGEST_TOKEN, LineError, to_number, trimmed

_PIECE_BYTES = 2**16
_LONGEST_LINE = 2**20
_PLAIN_NUMBERS = re.compile(rb"[-+.eE0-9\r\n]*")


class Vector:
    """Hands out, in pieces of any size, numbers that arrive in pieces of another."""

    def __init__(self, pieces: Iterator[Array]) -> None:
        self._pieces = pieces
        self._rest: Array = np.empty(0)
        self.taken = 0

    def take(self, count: int) -> Array:
        """Return the next `count` numbers, or all that are left. They must not be changed."""
        parts = []
        while count > 0:
            if len(self._rest) == 0:
                if (piece := next(self._pieces, None)) is None:
                    break
                self._rest = piece
            parts.append(self._rest[:count])
            self._rest = self._rest[count:]
            count -= len(parts[-1])
            self.taken += len(parts[-1])
        return parts[0] if len(parts) == 1 else np.concatenate(parts or [np.empty(0, np.int64)])

    def length(self) -> int:
        """Read to the end, and return how many numbers there were in all."""
        while len(self.take(_PIECE_BYTES)):
            pass
        return self.taken


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """Return the shape and type of .npy data. Raise ValueError if it is not plain data."""
    is_first_version = npy.read_magic(file) == (1, 0)
    read = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read(file)
    if dtype.hasobject:
        raise ValueError("it holds pickled objects, which are never loaded")
    return shape, dtype


def npy_pieces(file: IO[bytes]) -> Iterator[Array]:
    """Yield the numbers of a .npy vector. Raise ValueError if it is anything else."""
    shape, dtype = npy_header(file)
    left = math.prod(shape)
    if dtype.kind not in "biuf" or left not in (0, *shape):
        raise ValueError(f"an array of shape {shape} and type {dtype} is no vector of real numbers")
    while left:
        count = min(left, _PIECE_BYTES)
        if len(data := file.read(count * dtype.itemsize)) < count * dtype.itemsize:
            raise ValueError("it is cut short")
        yield np.frombuffer(data, dtype)
        left -= count


def text_pieces(source: Source, size: int = _PIECE_BYTES) -> Iterator[tuple[int, bytes]]:
    """Yield a text in pieces of whole lines, with the number of the first."""
    first, rest = 1, b""
    try:
        for chunk in source.text:
            source.text.put_back(chunk[size:])
            text = rest + chunk[:size]
            cut = max(text.rfind(b"\n"), text.rfind(b"\r", 0, -1)) + 1  # A last CR may await LF.
            piece, rest = text[:cut], text[cut:]
            yield first, piece
            first += len(piece.splitlines()) if b"\r" in piece else piece.count(b"\n")
            if len(rest) > _LONGEST_LINE:
                raise StreamError(f"the line is too long; the limit is {_LONGEST_LINE} bytes")
    except StreamError as error:
        raise DataError(f"{source.name}, line {first}: {error}") from None
    yield first, rest


def content_of(line: bytes) -> bytes:
    """Return a line without its comment and the space around."""
    return trimmed(line.partition(b"#")[0].rstrip()).strip()


class RowNumbers(Vector):
    """A file of one finite number a row, text or .npy. Each is a `what`, at least `least`."""

    def __init__(self, source: Source, what: str, least: float = -math.inf) -> None:
        super().__init__((npy_numbers if is_npy(source) else _text_numbers)(source, what, least))
        self.buffer_bytes = 2 * source.buffer_bytes


def is_npy(source: Source) -> bool:
    return source.text.peek(len(npy.MAGIC_PREFIX)) == npy.MAGIC_PREFIX


def npy_numbers(source: Source, what: str, least: float = -math.inf) -> Iterator[Array]:
    """Yield the `checked_numbers` of a .npy file."""
    try:
        pieces = npy_pieces(source.text)  # type: ignore[arg-type]
        yield from checked_numbers(pieces, source.name, what, least)
    except DataError:
        raise
    except (ValueError, StreamError) as error:
        raise DataError(f"{source.name}: cannot read the {what}s: {error}") from None


def checked_numbers(pieces: Iterable[Array], name: str, what: str, least: float) -> Iterator[Array]:
    """Yield the pieces as float64. An error counts their rows from 0."""
    row = 0
    for piece in pieces:
        for wrong in np.flatnonzero(~_are_sound(piece, least))[:1]:
            _checked(str(piece[wrong]).encode(), f"{name}, row {row + wrong}", what, least)
        yield piece.astype(np.float64)
        row += len(piece)


def _text_numbers(source: Source, what: str, least: float) -> Iterator[Array]:
    for first, text in text_pieces(source):
        numbers = _plain_numbers(text)
        if numbers is None or not _are_sound(numbers, least).all():
            tokens = enumerate(map(content_of, text.splitlines()), first)
            places = ((each, f"{source.name}, line {n}") for n, each in tokens if each)
            numbers = np.array([_checked(*pair, what, least) for pair in places])
        yield numbers


def _are_sound(numbers: Array, least: float) -> Array:
    return np.logical_and(np.isfinite(numbers), numbers >= least)


def _checked(token: bytes, place: str, what: str, least: float) -> float:
    try:
        number = to_number(token, f"the {what}")
    except LineError as error:
        raise DataError(f"{place}: {error}; there must be one {what} a row") from None
    if number < least:
        cause = f"the {what} {number:g} is negative; it must be {least:g} or more"
        raise DataError(f"{place}: {cause}")
    return number


def _plain_numbers(text: bytes) -> Array | None:
    """Return the numbers at `float`'s own speed, if the lines hold nothing else."""
    lines = text.splitlines(keepends=True)
    if _PLAIN_NUMBERS.fullmatch(text) and max(map(len, lines), default=0) <= LONGEST_TOKEN:
        with suppress(ValueError):
            return np.fromiter(map(float, lines), np.float64, len(lines))
    return None
