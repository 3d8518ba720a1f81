"""Reading through the names of a store's features, of which there may be millions."""

from collections.abc import Collection, Iterator

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.encoding import Column, Kind
from blitz_ooc.errors import BudgetError
from blitz_ooc.runtime.memory import MB, Budget, format_size
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.store import Store

_WINDOW = 2**13  # Names, each of up to a kilobyte.
_OWNER_BYTES = 36  # For each feature, at the height of merging.
_SMALL = 16 * MB  # This much is always read, and the fit's own plan then names the least budget.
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


def owners(store: Store, n_columns: int, budget: Budget) -> tuple[Array, Array]:
    """Return every feature's id, ascending, and its column's. Crosses follow the last column."""
    own = np.setdiff1d(np.arange(n_columns), [column.id for column in families(store)])
    ids: Array = own.astype(np.uint64)
    columns: Array = own.astype(np.int32)
    for segment in naming_segments(store):
        most = len(ids) + segment.length_of("name_ids")
        if _OWNER_BYTES * most > max(budget.free, _SMALL):
            raise _refusal(store, n_columns, budget)
        merged: list[Array] = [np.empty(most, np.uint64), np.empty(most, np.int32)]
        end = done = 0
        for _, some, theirs in hashed_features(segment):
            stop = int(ids.searchsorted(some[-1], "right"))
            is_new = np.ones(len(some), bool)
            is_new[positions_of(some, ids[done:stop])[0]] = False
            places = ids[done:stop].searchsorted(some[is_new])
            new = some[is_new], np.where(theirs < 0, n_columns - 1 - theirs, theirs)[is_new]
            start, end = end, end + stop - done + len(places)
            for out, old, added in zip(merged, (ids, columns), new, strict=True):
                out[start:end] = np.insert(old[done:stop], places, added)
            done = stop
        ids, columns = (
            np.append(out[:end], old[done:])
            for out, old in zip(merged, (ids, columns), strict=True)
        )
    return ids, columns


def _refusal(store: Store, n_columns: int, budget: Budget) -> BudgetError:
    most = n_columns + sum(segment.length_of("name_ids") for segment in naming_segments(store))
    enough = budget.used + _OWNER_BYTES * most
    return BudgetError(
        f"{budget.named} is too small to hold the columns of up to {most:,} "
        f"features; give at least --mem {format_size(enough)}, or convert with --ignore for the "
        "columns that have the most levels",
        enough,
    )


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
