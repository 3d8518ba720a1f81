"""Many short texts in one array, as kernels take them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.buffers import padded
from blitz_ooc.readers.text.simd import pointer
from blitz_ooc.runtime.jit import inline_kernel, kernel

_SPACE, _END_OF_FILE = b" \x1a"


@dataclass(frozen=True)
class Texts:
    """Text k is `data[spans[k, 0]:spans[k, 1]]`, in UTF-8. `data` is `padded`; spans are int32."""

    data: Array
    spans: Array

    @classmethod
    def of(cls, texts: Iterable[str | bytes]) -> Self:
        encoded = [
            text.encode(errors="surrogatepass") if isinstance(text, str) else text for text in texts
        ]
        lengths = np.fromiter(map(len, encoded), np.int64, len(encoded))
        return cls.packed(b"".join(encoded), np.append(0, lengths.cumsum()))

    @classmethod
    def packed(cls, content: Any, ends: Array) -> Self:
        """Copy texts that follow one another in a buffer. `ends` begins with the first's start."""
        data = padded(int(ends[-1] - ends[0]))
        data[:] = np.frombuffer(content, np.uint8)[ends[0] : ends[-1]]
        return cls(
            data, np.column_stack([ends[:-1] - ends[0], ends[1:] - ends[0]]).astype(np.int32)
        )

    def __len__(self) -> int:
        return len(self.spans)

    @property
    def lengths(self) -> Array:
        return np.asarray(self.spans[:, 1] - self.spans[:, 0])

    def take(self, which: Array) -> "Texts":
        return Texts(self.data, self.spans.take(which, axis=0))

    def cut(self, most: int) -> "Texts":
        """Return no more than so many bytes of each text."""
        spans = self.spans.copy()
        np.minimum(spans[:, 1], spans[:, 0] + most, out=spans[:, 1])
        return Texts(self.data, spans)

    def trimmed(self) -> "Texts":
        spans = self.spans.copy()
        _trim_all(self.data, spans)
        return Texts(self.data, spans)

    def beyond_ascii(self) -> Array:
        """Return, for each text, whether it has a character that is not ASCII."""
        is_wide = np.zeros(len(self), bool)
        _mark_wide(self.data, self.spans, is_wide)
        return is_wide

    def copy_into(self, out: Array, places: Array) -> None:
        """Copy each text to its place in `out`, and move that place past it."""
        _copy(self.data, self.spans, out, places)

    def tolist(self) -> list[bytes]:
        content = self.data.data
        return [content[start:stop].tobytes() for start, stop in self.spans.tolist()]

    def decoded(self) -> list[str]:
        return [text.decode(errors="replace") for text in self.tolist()]


def joined(parts: Sequence[Texts | str]) -> Texts:
    """Join the k-th texts of the parts, for every k. The results follow one another in `data`."""
    count = max(len(part) for part in parts if isinstance(part, Texts))
    texts = [repeated(part, count) if isinstance(part, str) else part for part in parts]
    lengths = np.sum([each.lengths for each in texts], axis=0, dtype=np.int64)
    stops = lengths.cumsum()
    data, places = padded(int(lengths.sum())), stops - lengths
    spans = np.column_stack([places, stops]).astype(np.int32)
    for each in texts:
        each.copy_into(data, places)
    return Texts(data, spans)


def repeated(text: str, count: int) -> Texts:
    return Texts.of([text]).take(np.zeros(count, np.intp))


@inline_kernel
def span_at(start: int, stop: int) -> tuple[int, int]:
    """Widen a span's ends, so that the kernels which take them are compiled for one type."""
    return int(np.int64(start)), int(np.int64(stop))


@kernel
def _copy(data: Array, spans: Array, out: Array, places: Array) -> None:
    source, target = pointer(data), pointer(out)
    for k in range(len(spans)):
        start, length, place = spans[k, 0], spans[k, 1] - spans[k, 0], places[k]
        for at in range(length):
            target[place + at] = source[start + at]
        places[k] = place + length


@kernel
def _mark_wide(data: Array, spans: Array, is_wide: Array) -> None:
    text = pointer(data)
    for k in range(len(spans)):
        bits = np.uint8(0)
        for at in range(spans[k, 0], spans[k, 1]):
            bits |= text[at]
        is_wide[k] = bits > 127


@kernel
def _space_at(text: Any, at: int) -> int:
    """Return the bytes of the space at `at`, as `str.strip` knows them, or 0."""
    first = text[at]
    if first <= _SPACE:
        return int(9 <= first <= 13 or first >= 28 or first == _END_OF_FILE)
    if first == 0xC2:
        return 2 * int(text[at + 1] == 0x85 or text[at + 1] == 0xA0)
    if not 0xE1 <= first <= 0xE3:
        return 0
    code = (first & 15) << 12 | (text[at + 1] & 63) << 6 | text[at + 2] & 63
    is_space = 0x2000 <= code <= 0x200A or 0x2028 <= code <= 0x2029 or code == 0x202F
    return 3 * int(is_space or code == 0x1680 or code == 0x205F or code == 0x3000)


@kernel
def _trim(text: Any, start: int, stop: int) -> tuple[int, int]:
    while start < stop and 0 < _space_at(text, start) <= stop - start:
        start += _space_at(text, start)
    length = 1
    while length <= min(3, stop - start):
        if _space_at(text, stop - length) == length:
            stop, length = stop - length, 0
        length += 1
    return start, stop


@inline_kernel
def trim(text: Any, start: int, stop: int) -> tuple[int, int]:
    """Return a span without the spaces around it."""
    if _SPACE < text[start] < 128 and _SPACE < text[stop - 1] < 128:
        return start, stop
    return _trim(text, start, stop)


@kernel
def _trim_all(data: Array, spans: Array) -> None:
    for k in range(len(spans)):
        start, stop = span_at(spans[k, 0], spans[k, 1])
        spans[k, 0], spans[k, 1] = trim(pointer(data), start, stop)
