"""The names of hashed features, sorted by id within a bounded memory, however many they are."""

import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.buffers import padded
from blitz_ooc.readers.encoding.texts import Texts, joined
from blitz_ooc.runtime.memory import MB
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store.format.segment import NAME_ARRAYS

MOST_BYTES = 200 * MB  # More makes a conversion no faster.

_NAME_BYTES = 20  # Besides its text: an id, an owner and an end.
_COPIES = 5  # While names are sorted, and others gather.
_FAN_IN = 256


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

    @classmethod
    def sorted(cls, pieces: Sequence["Names"]) -> "Names":
        """Return each id of the pieces once."""
        sizes = np.cumsum([0, *(len(each.texts.data) for each in pieces)], dtype=np.int32)
        data = np.concatenate([each.texts.data for each in pieces], out=padded(int(sizes[-1])))
        spans = [each.texts.spans + size for each, size in zip(pieces, sizes, strict=False)]
        ids = np.concatenate([each.ids for each in pieces])
        owners = np.concatenate([each.owners for each in pieces], dtype=np.int32)
        ascending = ids[order := ids.argsort()]
        is_first = np.append(True, ascending[1:] != ascending[:-1])
        return cls(ids, owners, Texts(data, np.concatenate(spans))).take(order[is_first])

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


class NameLog:
    """Gathers names from any thread, and spills them in sorted runs."""

    def __init__(self, spill: ScratchFile, memory: int) -> None:
        self.cache_bytes = memory // 2
        self._spill, self._most_bytes = spill, memory // 2 // _COPIES
        self._pieces: list[Names] = []
        self._size = 0
        self._runs: list[NamePart] = []
        self._adding, self._sorting = threading.Lock(), threading.Lock()

    def add(self, ids: Array, owners: Array, names: Texts) -> None:
        with self._adding:
            self._pieces.append(Names(ids.copy(), owners.astype(np.int32), names))
            self._size += _NAME_BYTES * len(ids) + len(names.data) + 1000
            if self._size < self._most_bytes:
                return
            self._sorting.acquire()  # So no more than one buffer is ever full.
            pieces, self._pieces, self._size = self._pieces, [], 0
        try:
            self._spill_run(pieces)
        finally:
            self._sorting.release()

    def finish(self) -> list[NamePart]:
        if self._pieces:
            self._spill_run(self._pieces)
            self._pieces = []
        return self._runs

    def _spill_run(self, pieces: list[Names]) -> None:
        names = Names.sorted(pieces)
        run = _Run(self._spill, {name: len(each) for name, each in names.arrays(0).items()})
        run.append(names)
        self._runs.append(run)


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


def merged(parts: Sequence[NamePart], memory: int) -> Iterator[Names]:
    """Yield each id of the parts once, ascending."""
    cursors = [_Cursor(part, memory // _COPIES // len(parts)) for part in parts]
    while cursors := [cursor for cursor in cursors if cursor.refill()]:
        last = min(cursor.last_id for cursor in cursors)
        yield Names.sorted([cursor.take(last) for cursor in cursors])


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
