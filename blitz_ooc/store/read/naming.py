"""Reading through the names of a store's features, of which there may be millions."""

from collections.abc import Collection, Iterator

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Column, Kind
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.store import Store

_WINDOW = 2**13  # Names, each of up to a kilobyte.
_ONE_FEATURE = Kind.NUMBER, Kind.TIME


def naming_segments(store: Store) -> Iterator[Segment]:
    """Yield the segments that name hashed features. A subset's may be named by any of them."""
    segments = (Segment(store.storage, entry) for entry in store.manifest.segments)
    return (segment for segment in segments if segment.length_of("name_ids"))


def hashed_features(segment: Segment) -> Iterator[tuple[int, Array, Array]]:
    """Yield windows of a segment's names: where each starts, its ascending ids and their owners."""
    length = segment.length_of("name_ids")
    for start in range(0, length, _WINDOW):
        count = min(_WINDOW, length - start)
        ids = segment.read("name_ids", start, np.empty(count, np.uint64))
        yield start, ids, segment.read("name_owners", start, np.empty(count, np.int32))


def families(store: Store) -> list[Column]:
    """Return the columns that are no feature themselves, but give many."""
    columns = store.manifest.encoding.columns if store.manifest.encoding else ()
    return [column for column in columns if column.kind not in _ONE_FEATURE]


def hashed_ids(store: Store, names: Collection[str]) -> Iterator[tuple[str, int]]:
    """Yield the hashed features that have one of these names. Some may come several times."""
    columns = store.manifest.encoding.columns if store.manifest.encoding else ()
    # A number's one hashed feature is stored as a level, if its column was undecided at first.
    missing = {each.id: f"{each.name}:missing" for each in columns if each.kind in _ONE_FEATURE}
    wanted, numbers = {name.encode(): name for name in names}, np.array(list(missing), np.int64)
    lengths = np.array(list({len(name) for name in wanted}))
    for segment in naming_segments(store):
        first = 0
        for start, ids, owners in hashed_features(segment):
            stops = segment.read("name_ends", start, np.empty(len(ids), np.int64)) - first
            text = segment.read("name_text", first, np.empty(stops[-1], np.uint8)).tobytes()
            starts, first = np.append(0, stops[:-1]), first + len(text)
            is_missing = np.isin(owners, numbers)
            for k in np.flatnonzero(is_missing).tolist():
                if (name := missing[owners.item(k)]) in names:
                    yield name, ids.item(k)
            some = np.flatnonzero(np.isin(stops - starts, lengths) & ~is_missing)
            for k, a, b in zip(
                *(x.tolist() for x in (some, starts[some], stops[some])), strict=True
            ):
                if text[a:b] in wanted:
                    yield wanted[text[a:b]], ids.item(k)
