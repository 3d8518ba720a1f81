"""The names of hashed features, sorted by id within a bounded memory, however many they are."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.buffers import padded
from blitz_ooc.readers.cells.texts import Texts, joined
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store.format.segment import NAME_ARRAYS
from blitz_ooc.store.read.sort import SORT_BYTES, Sorter

MOST_BYTES = 200 * MB  # Its cache then holds 16 million ids.

_NAME_BYTES = 20  # Besides its text: an id, an owner and an end.
_USUAL_TEXT_BYTES = 20
_BUFFERED_BYTES = _NAME_BYTES + SORT_BYTES + _USUAL_TEXT_BYTES
_COPIES = 5  # While names are merged.
_NAMES_AT_ONCE = 2**14
_FAN_IN = 256
_MOST_THREADS = 2  # One thread reads for them all.


class NamePart(Protocol):
    """Names by ascending id, as the arrays `NAME_ARRAYS` of a segment or of a run."""

    def length_of(self, name: str) -> int: ...

    def read(self, name: str, start: int, out: Array) -> Array: ...


@dataclass(frozen=True)
class Names:
    """Some names, whose texts follow one another."""

    ids: Array
    owners: Array
    texts: Texts

    def take(self, which: Array) -> "Names":
        return Names(self.ids[which], self.owners[which], joined([self.texts.take(which)]))

    def arrays(self, text_before: int) -> dict[str, Array]:
        """Return what to add to `NAME_ARRAYS` that have so much text already."""
        ends = self.texts.spans[:, 1] + np.int64(text_before)
        return dict(zip(NAME_ARRAYS, (self.ids, self.owners, ends, self.texts.data), strict=True))


class _Run:
    """Sorted names in a spill, with room for so many of each array's elements."""

    def __init__(self, spill: ScratchFile, most: dict[str, int]) -> None:
        self._spill, self._lengths = spill, dict.fromkeys(NAME_ARRAYS, 0)
        sizes = {name: most[name] * np.dtype(kind).itemsize for name, kind in NAME_ARRAYS.items()}
        self._offsets = {name: spill.allot(size) for name, size in sizes.items()}

    def append(self, names: Names) -> None:
        for name, values in names.arrays(self._lengths["name_text"]).items():
            self._spill.write(self._offsets[name] + self._lengths[name] * values.itemsize, values)
            self._lengths[name] += len(values)

    def length_of(self, name: str) -> int:
        return self._lengths[name]

    def read(self, name: str, start: int, out: Array) -> Array:
        self._spill.read(self._offsets[name] + start * out.itemsize, out)
        return out


class _Buffer:
    """Reused room for some names in any order, and for sorting them."""

    def __init__(self, size: int) -> None:
        most = size // _BUFFERED_BYTES
        self._ids, self._owners = np.empty(most, np.uint64), np.empty(most, np.int32)
        self._ends, self._text = np.zeros(most + 1, np.int32), padded(most * _USUAL_TEXT_BYTES)
        self._sorter, self.count = Sorter(most), 0

    def take(self, names: Names, start: int) -> int:
        """Copy as many names from `start` on as fit, and return their number."""
        first, used = int(names.texts.spans[start, 0]), int(self._ends[self.count])
        ends = names.texts.spans[start:, 1][: len(self._ids) - self.count] + (used - first)
        count = int(ends.searchsorted(len(self._text), "right"))
        source, own = slice(start, start + count), slice(self.count, self.count + count)
        self._ids[own], self._owners[own] = names.ids[source], names.owners[source]
        self._ends[1:][own], self.count = ends[:count], own.stop
        self._text[used : self._ends[own.stop]] = names.texts.data[first:][
            : self._ends[own.stop] - used
        ]
        return count

    def spill(self, spill: ScratchFile) -> _Run:
        """Empty the buffer into a run."""
        most = dict.fromkeys(NAME_ARRAYS, self.count) | {"name_text": int(self._ends[self.count])}
        run, ids = _Run(spill, most), self._ids[: self.count]
        order, is_first = self._sorter.sort(ids), np.append(True, ids[1:] != ids[:-1])
        for start in range(0, self.count, _NAMES_AT_ONCE):
            some = start + np.flatnonzero(is_first[start : start + _NAMES_AT_ONCE])
            which = order[some].astype(np.intp)
            texts = Texts(self._text, np.column_stack([self._ends[which], self._ends[which + 1]]))
            run.append(Names(ids[some], self._owners[which], joined([texts])))
        self.count = 0
        return run


class NameLog:
    """Gathers names from any thread in one buffer, while one thread spills the other."""

    def __init__(self, spill: ScratchFile, memory: int) -> None:
        self.cache_bytes = 1 << (memory * 2 // 3).bit_length() - 1 if memory else 0
        self._spill, self._runs = spill, list[NamePart]()
        self._filling, self._spare = (_Buffer((memory - self.cache_bytes) // 2) for _ in range(2))
        self._adding, self._spilling = threading.Lock(), threading.Lock()

    def add(self, ids: Array, owners: Array, names: Texts) -> None:
        done, given = 0, Names(ids, owners, names)
        while True:
            with self._adding:
                if (done := done + self._filling.take(given, done)) == len(ids):
                    return
                self._spilling.acquire()
                self._filling, self._spare = self._spare, self._filling
            try:
                self._runs.append(self._spare.spill(self._spill))
            finally:
                self._spilling.release()

    def finish(self) -> list[NamePart]:
        if self._filling.count:
            self._runs.append(self._filling.spill(self._spill))
        return self._runs


def lengths_of(parts: Sequence[NamePart]) -> dict[str, int]:
    """Return how long each array of the merged parts can be."""
    return {name: sum(part.length_of(name) for part in parts) for name in NAME_ARRAYS}


def fewer(parts: Sequence[NamePart], spill: ScratchFile, memory: int) -> Sequence[NamePart]:
    """Merge parts into runs, until they are few enough to be read in long stretches."""
    while len(parts) > _FAN_IN:
        run = _Run(spill, lengths_of(parts[:_FAN_IN]))
        for names in merged(parts[:_FAN_IN], memory):
            run.append(names)
        parts = [*parts[_FAN_IN:], run]
    return parts


def merged(parts: Sequence[NamePart], memory: int, threads: int = 1) -> Iterator[Names]:
    """Yield each id of the parts once, ascending."""

    def stretches(cursors: list[_Cursor]) -> Iterator[list[Names]]:
        while cursors := [cursor for cursor in cursors if cursor.refill()]:
            last = min(cursor.last_id for cursor in cursors)
            yield [cursor.take(last) for cursor in cursors]

    threads = min(threads, _MOST_THREADS)
    cursors = [_Cursor(part, memory // (threads * _COPIES * len(parts))) for part in parts]
    return ordered_map(_sorted, stretches(cursors), threads, threads + 1)


def _sorted(pieces: Sequence[Names]) -> Names:
    sizes = np.cumsum([0, *(len(each.texts.data) for each in pieces)], dtype=np.int32)
    data = np.concatenate([each.texts.data for each in pieces], out=padded(int(sizes[-1])))
    spans = [each.texts.spans + size for each, size in zip(pieces, sizes, strict=False)]
    ids = np.concatenate([each.ids for each in pieces])
    order, is_first = Sorter(len(ids)).sort(ids), np.append(True, ids[1:] != ids[:-1])
    which, owners = order[is_first], np.concatenate([each.owners for each in pieces])
    return Names(
        ids[is_first], owners[which], joined([Texts(data, np.concatenate(spans)).take(which)])
    )


class _Cursor:
    """A window of so many bytes on one part."""

    def __init__(self, part: NamePart, size: int) -> None:
        self._part, self._size, self._done, self._text_done = part, size, 0, 0

    @property
    def last_id(self) -> np.uint64:
        """No name up to this id lies beyond the window."""
        is_end = self._done + len(self._ids) == self._part.length_of("name_ids")
        return ~np.uint64(0) if is_end else np.uint64(self._ids[-1])

    def refill(self) -> bool:
        """Move the window to the first name that is not taken, if there is one."""
        part = self._part
        count = min(self._size // (2 * _NAME_BYTES) + 1, part.length_of("name_ids") - self._done)
        self._ends = part.read("name_ends", self._done, np.empty(count, np.int64)) - self._text_done
        count = min(int(self._ends.searchsorted(self._size // 2)) + 1, count)
        self._ids = part.read("name_ids", self._done, np.empty(count, np.uint64))
        return count > 0

    def take(self, last: np.uint64) -> Names:
        count = int(self._ids.searchsorted(last, "right"))
        ends = np.append(0, self._ends[:count])
        owners = self._part.read("name_owners", self._done, np.empty(count, np.int32))
        text = self._part.read("name_text", self._text_done, np.empty(ends[-1], np.uint8))
        self._done, self._text_done = self._done + count, self._text_done + len(text)
        return Names(self._ids[:count], owners, Texts.packed(text, ends))
