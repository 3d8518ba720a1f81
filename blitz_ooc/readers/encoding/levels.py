"""What is kept of hashed features without a dictionary: names on disk, and a sample of ids.

A column's sample is the least ids of its levels. Ids are hashes, so that is a uniform sample, and
the same levels fall into it in any rows. It shows how many levels there are, and how many are new.
"""

import threading
from collections.abc import Iterable
from typing import Protocol

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Column, Kind
from blitz_ooc.readers.cells.texts import Texts
from blitz_ooc.readers.encoding.bags import Bag
from blitz_ooc.readers.encoding.hashing import seeds_of, text_ids
from blitz_ooc.readers.encoding.layout import Field
from blitz_ooc.readers.tokens import LARGEST_ID, shown
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.log import log

_SAMPLE = 256  # Counts levels to within 6 %, in 2 kB.
_LEAST_CACHE_BYTES = 2**19
_NAMES_AT_ONCE, _OFFERS_AT_ONCE = 2**13, 2**15
_LEAST_ROWS = 20  # Fewer say nothing of a column.
_LEAST_SAMPLED = 5
_OWN_SHARE, _NEW_SHARE = 0.8, 0.9


class NameSink(Protocol):
    """Takes the names of features, from any thread, in any order and any number of times."""

    cache_bytes: int  # What may go to remembering which names it has had.

    def add(self, ids: Array, owners: Array, names: Texts) -> None:
        """An owner is a column's id, or −1 − k for cross k. The names follow one another."""


class Sightings:
    """Passes on each feature when it is first seen, and again if its cache has forgotten it."""

    def __init__(self, names: NameSink | None) -> None:
        self._names = names
        size = max(names.cache_bytes if names else 0, _LEAST_CACHE_BYTES)
        self._cache = np.zeros(1 << (size // 8).bit_length() - 1, np.uint64)
        self._samples: dict[int, Array] = {}
        self._limits = np.empty(0, np.uint64)  # For each column, the id that a sample ends at.
        self._offers: list[tuple[Array, Array]] = []
        self._n_offered = 0
        self._lock = threading.Lock()

    def note(self, bag: Bag, owners: Array, are_levels: bool = False) -> None:
        """Take a bag whose entries belong to the owners in turn."""
        if not (self._names or are_levels):
            return
        entries = np.empty(len(bag.ids), np.uint32)
        entries = entries[: _find_unseen(bag.ids, self._cache, entries)]
        ids, owners = bag.ids.take(entries), owners.take(entries % len(owners))
        if are_levels and len(ids):
            self._offer(ids, owners)
        for start in range(0, len(entries) if self._names else 0, _NAMES_AT_ONCE):
            assert self._names and bag.names
            some = slice(start, start + _NAMES_AT_ONCE)
            self._names.add(ids[some], owners[some], bag.names(entries[some]))

    def learn(self, fields: Iterable[Field], n_rows: int) -> None:
        """Add what was seen to the columns' samples, and warn of a column like a key."""
        self._take_offers()
        for field in fields:
            if (found := self._samples.get(field.id)) is None:
                continue
            field.sample = widened(field.sample, found)
            count = len(found) if len(found) < _SAMPLE else (_SAMPLE - 1) * 2**64 / int(found[-1])
            if n_rows >= _LEAST_ROWS and count > _OWN_SHARE * n_rows:
                log.warning(
                    "in column %s, nearly every cell is its own level, which a model can only "
                    "learn by heart; if it is an id, give --ignore, and if free text, --text",
                    shown(field.name),
                )

    def compare(self, fields: Iterable[Field]) -> None:
        """Warn of a column whose levels are not those of its sample."""
        self._take_offers()
        for field in fields:
            if field.id in self._samples:
                warn_of_new_levels(field, self._samples[field.id])

    def _offer(self, ids: Array, owners: Array) -> None:
        """Keep the ids that may belong in a sample, until there are enough to be worth sorting."""
        with self._lock:
            more = max(int(owners.max()) + 1 - len(self._limits), 0)
            self._limits = np.append(self._limits, np.full(more, LARGEST_ID, np.uint64))
            near = np.flatnonzero(ids < self._limits[owners])
            self._offers.append((ids[near], owners[near]))
            self._n_offered += len(near) + _SAMPLE
            if self._n_offered > _OFFERS_AT_ONCE:
                self._take_offers()

    def _take_offers(self) -> None:
        if not self._offers:
            return
        ids, owners = map(np.concatenate, zip(*self._offers, strict=True))
        self._offers, self._n_offered, order = [], 0, owners.argsort()
        found, starts = np.unique(owners[order], return_index=True)
        for owner, some in zip(found.tolist(), np.split(ids[order], starts)[1:], strict=True):
            sample = np.sort(np.append(self._samples.get(owner, some[:0]), some))
            sample = self._samples[owner] = sample[np.append(True, np.diff(sample) > 0)][
                :_SAMPLE
            ].copy()
            self._limits[owner] = sample[-1] if len(sample) == _SAMPLE else LARGEST_ID


def warn_of_new_levels(column: Column | Field, found: Array) -> None:
    """Compare the column's sample with that of other rows. An empty cell shows no spelling."""
    known, empty = sampled_ids(column.sample), text_ids(Texts.of([""]), seeds_of([column.name]))
    is_whole, found = len(known) < _SAMPLE, np.setdiff1d(found, empty)
    found = found if is_whole else found[found <= known[-1]]
    is_telling = column.kind == Kind.CATEGORY and len(found) >= (1 if is_whole else _LEAST_SAMPLED)
    if is_telling and len(np.setdiff1d(found, known)) > _NEW_SHARE * len(found):
        log.warning(
            "in column %s, nearly every level is new, and so counts for nothing; check that it is "
            "spelled as in the training data",
            shown(column.name),
        )


def widened(sample: bytes, found: Array) -> bytes:
    """Return a sample with more ids."""
    return np.union1d(sampled_ids(sample), found)[:_SAMPLE].astype("<u8").tobytes()


def sampled_ids(sample: bytes) -> Array:
    return np.frombuffer(sample, "<u8")


@kernel
def _find_unseen(ids: Array, cache: Array, entries: Array) -> int:
    """Threads share the cache without a lock. At worst, two of them find the same id."""
    mask, n_missed, count = np.uint64(len(cache) - 1), np.uint64(0), np.uint64(0)
    for entry in range(len(ids)):  # No address depends on a load, so misses of the cache overlap.
        entries[entry] = cache[ids[entry] & mask] != ids[entry]
    for entry in range(len(ids)):
        is_missed, entries[n_missed] = entries[entry], entry
        n_missed += is_missed
    for k in range(n_missed):
        feature = ids[np.uint64(entries[k])]
        entries[count] = entries[k]
        count += np.uint64(cache[feature & mask] != feature)
        cache[feature & mask] = feature
    return int(count)
