"""Many short texts in one array, as kernels take them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.buffers import padded
from blitz_ooc.readers.text.simd import eight_bytes, pointer, put_eight_bytes
from blitz_ooc.runtime.jit import inline_kernel, kernel

_SPACE, _END_OF_FILE = b" \x1a"
_NO_LIMIT = 2**31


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

    def trimmed(self) -> "Texts":
        spans = self.spans.copy()
        _trim_all(self.data, spans)
        return Texts(self.data, spans)

    def beyond_ascii(self) -> Array:
        """Return, for each text, whether it has a character that is not ASCII."""
        is_wide = np.zeros(len(self), bool)
        _mark_wide(self.data, self.spans, is_wide)
        return is_wide

    def tolist(self) -> list[bytes]:
        content = self.data.data
        pairs = zip(self.spans[:, 0].data, self.spans[:, 1].data, strict=True)
        return [content[start:stop].tobytes() for start, stop in pairs]

    def decoded(self) -> list[str]:
        return [text.decode(errors="replace") for text in self.tolist()]


def joined(parts: Sequence[Texts | str], most: int = _NO_LIMIT) -> Texts:
    """Join the k-th texts of the parts, for every k, with no more than `most` bytes from each.

    The results follow one another in `data`.
    """
    count = max(len(part) for part in parts if isinstance(part, Texts))
    first, *others = (repeated(part, count) if isinstance(part, str) else part for part in parts)
    limits = most, most
    for second in others or [Texts(first.data, np.zeros((count, 2), np.int32))]:
        spans = np.empty((count, 2), np.int32)
        data = padded(_measure_joined(first.spans, second.spans, limits, spans))
        _join((first.data, second.data), (first.spans, second.spans), limits, data, spans)
        first, limits = Texts(data, spans), (_NO_LIMIT, most)
    return first


def repeated(text: str, count: int) -> Texts:
    return Texts.of([text]).take(np.zeros(count, np.intp))


@inline_kernel
def span_at(start: int, stop: int) -> tuple[int, int]:
    """Widen a span's ends, so that the kernels which take them are compiled for one type."""
    return int(np.int64(start)), int(np.int64(stop))


@kernel
def _measure_joined(first: Array, second: Array, limits: tuple[int, int], spans: Array) -> int:
    size = 0
    for k in range(len(spans)):
        spans[k, 0] = size
        size += min(first[k, 1] - first[k, 0], limits[0]) + min(
            second[k, 1] - second[k, 0], limits[1]
        )
        spans[k, 1] = size
    return size


@kernel
def _join(
    sources: tuple[Array, Array],
    given: tuple[Array, Array],
    limits: tuple[int, int],
    out: Array,
    spans: Array,
) -> None:
    first, second, target = pointer(sources[0]), pointer(sources[1]), pointer(out)
    starts, others = given
    for k in range(len(spans)):
        place = _append(first, starts[k, 0], starts[k, 1], limits[0], target, spans[k, 0])
        _append(second, others[k, 0], others[k, 1], limits[1], target, place)
    put_eight_bytes(target, len(out), np.uint64(0))


@inline_kernel
def _append(source: Any, start: int, stop: int, most: int, target: Any, place: int) -> int:
    """Copy eight bytes at a time. What goes beyond the end is overwritten by the next text."""
    length, done = min(stop - start, most), 0
    while done < length:
        put_eight_bytes(target, place + done, eight_bytes(source, start + done))
        done += 8
    return place + length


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
