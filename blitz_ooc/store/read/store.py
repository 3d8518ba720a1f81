"""An open store: one version of it, which later commits do not disturb."""

import itertools
import math
import threading
import weakref
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, Result, positions_of
from blitz_ooc.columns import ColumnMoments, FeatureNotes, ScanCost, Shape, SparseBlock
from blitz_ooc.columns.sparse.buffer import compacted
from blitz_ooc.encoding import COLUMN_BYTES, FIRST_HASHED_ID, Kind
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.store.backends.locate import Location, load_manifest, open_storage
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.manifest import Manifest, canonical, digest
from blitz_ooc.store.format.segment import Segment, read_names, read_rows
from blitz_ooc.store.read import lookup, stretches
from blitz_ooc.store.read.cut import Cut, outline, windows_of
from blitz_ooc.store.read.merge import Merger, blocks_in_flight
from blitz_ooc.store.read.moments import MERGING_BYTES, StoredMoments
from blitz_ooc.traits import EVENT, OFFSET, WEIGHT, are_events

_MANY_SEGMENTS = 16  # Beyond this, the calls for each segment weigh more than its bytes.
_KEPT_CUTS_BYTES = 8 * 10**6
_HINTS_AHEAD = 2
_SLICE_ROWS = 2**18


@dataclass(frozen=True)
class Snapshot:
    """Some segments of one version of a store, as plain values for another process to open."""

    address: str
    manifest: bytes
    segments: tuple[int, ...]

    def open(self) -> "Store":
        manifest = Manifest.parse(self.manifest, self.address)
        return Store(open_storage(self.address), manifest, self.segments)


def open_store(store: "Location | Snapshot | Store") -> "Store":
    """Open a path, a URL or a snapshot. Given a store, return a second handle on its version."""
    if isinstance(store, Store):
        return store.subset(range(len(store.segment_rows)))
    if isinstance(store, Snapshot):
        return store.open()
    storage = open_storage(store)
    while True:  # Until the generation is held before any writer has retired a segment of it.
        opened = Store(storage, load_manifest(storage))
        held = set(opened.manifest.segments)
        if storage.grace_seconds or held <= set(load_manifest(storage).segments):
            return opened
        opened.close()


class Store:
    """A store as a source of columns. While it is open, writers leave its segments in place."""

    def __init__(
        self, storage: Storage, manifest: Manifest, numbers: Iterable[int] | None = None
    ) -> None:
        self.storage, self.manifest = storage, manifest
        self._numbers = tuple(range(len(manifest.segments)) if numbers is None else numbers)
        self._entries = [manifest.segments[number] for number in self._numbers]
        self.location = storage.location  # The path or URL, as it was given.
        self.segment_rows = tuple(entry.n_rows for entry in self._entries)
        self.segment_nnz = tuple(entry.nnz for entry in self._entries)
        # Of the whole store: the rows with each label, or None if there are too many labels,
        # and whether any segment has weights.
        self.class_counts = manifest.class_counts
        # Text labels, sorted. `labels` and `class_counts` have each one's place among them.
        self.classes = manifest.text_labels and tuple(sorted(manifest.text_labels))
        if self.classes and self.class_counts:
            places = self.ranked(np.array(list(self.class_counts))).tolist()
            self.class_counts = dict(sorted(zip(places, self.class_counts.values(), strict=True)))
        self.is_weighted = any(entry.weighted for entry in manifest.segments)
        self.has_offsets, self.event_values = manifest.has_offsets, manifest.event_values
        self.trait_vectors = [WEIGHT.vector] * self.is_weighted + manifest.trait_vectors
        self._release = weakref.finalize(self, storage.hold(manifest.generation))
        is_split = len(self._entries) > _MANY_SEGMENTS
        self.block_entries = sizes.BLOCK * 3 // 2 if is_split else sizes.BLOCK

    def close(self) -> None:
        """Let writers delete this version."""
        self._release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<Store {self.location}: {sum(self.segment_rows)} rows>"

    def __reduce__(self) -> tuple[Callable[[Snapshot], "Store"], tuple[Snapshot], dict[str, int]]:
        return open_store, (self.snapshot,), {"block_entries": self.block_entries}

    @property
    def snapshot(self) -> Snapshot:
        """What `open_store` needs to read these very rows, as long as this store stays open."""
        return Snapshot(self.storage.address, self.manifest.serialise(), self._numbers)

    def with_blocks_of(self, entries: int) -> "Store":
        """Return a second handle on the same rows, whose scans yield blocks of this size."""
        store = Store(self.storage, self.manifest, self._numbers)
        store.block_entries = entries
        return store

    def subset(self, segments: Iterable[int]) -> "Store":
        """Return some of the segments as a store, with its own rows numbered from 0."""
        return Store(self.storage, self.manifest, [self._numbers[each] for each in segments])

    @cached_property
    def shape(self) -> Shape:
        """The size of the matrix. For several segments, this reads their feature ids."""
        merger = self._merger
        n_columns, longest = merger.n_pieces, merger.longest_column
        if len(self._entries) > 1:
            n_columns = longest = 0
            for cut in self.cuts():
                n_columns, longest = n_columns + cut.n_columns, max(longest, cut.longest_column)
        last_id = max((entry.max_feature_id for entry in self._entries), default=0)
        return Shape(merger.n_rows, n_columns, merger.nnz, longest, last_id, merger.dtype)

    @property
    def fingerprint(self) -> str:
        """A digest of the rows. Compacting does not change it, unless that drops rows."""
        if self._numbers == tuple(range(len(self.manifest.segments))):
            return self.manifest.fingerprint
        return digest(canonical([entry.checksum for entry in self._entries]))

    @property
    def bytes_read(self) -> int:
        """The bytes fetched from storage so far, by this store and its subsets."""
        return self.storage.bytes_read

    def labels(self) -> Array:
        """Return each row's label."""
        return self.ranked(self.stored_labels())

    def stored_labels(self) -> Array:
        """Return the labels that the moments are of: for texts, their numbers as they came."""
        return read_rows(self.segments, "labels", 0, np.empty(sum(self.segment_rows)))

    def ranked(self, stored: Array) -> Array:
        """Change stored labels, if they stand for texts, to places among `classes`."""
        if texts := self.manifest.text_labels:
            places = np.argsort(sorted(range(len(texts)), key=texts.__getitem__)).astype(float)
            for start in range(0, len(stored), _SLICE_ROWS):
                some = stored[start : start + _SLICE_ROWS]
                some[:] = places[some.astype(np.intp)]
        return stored

    def row_weights(self) -> Array | None:
        """Return each row's weight, if any segment of the whole store has weights."""
        return self._trait(WEIGHT.vector, 0, sum(self.segment_rows))

    def row_offsets(self) -> Array | None:
        """Return each row's offset, if the rows have any."""
        return self._trait(OFFSET.vector, 0, sum(self.segment_rows))

    def row_events(self) -> Array | None:
        """Return 1 for each row with an event and 0 for each other, if the rows say."""
        return self._trait(EVENT.vector, 0, sum(self.segment_rows))

    def row_blocks(self, length: int, rows: slice = slice(None)) -> Iterator[RowVectors]:
        """Yield what is known of the rows, so many at a time."""
        return self._blocks(length, self.trait_vectors, rows)

    def _blocks(
        self, length: int, vectors: Sequence[str], rows: slice = slice(None)
    ) -> Iterator[RowVectors]:
        numbers = range(sum(self.segment_rows))[rows]
        for start in numbers[::length]:
            size = min(length, numbers.stop - start)
            labels = self.ranked(read_rows(self.segments, "labels", start, np.empty(size)))
            yield RowVectors(labels, **{name: self._trait(name, start, size) for name in vectors})

    def _trait(self, vector: str, start: int, size: int) -> Array | None:
        if vector not in self.trait_vectors:
            return None
        stored = read_rows(self.segments, vector, start, np.empty(size))
        if vector == EVENT.vector and are_events(self.event_values)[0]:
            np.subtract(1.0, stored, out=stored)  # The value that came first is the event.
        return stored

    def total_weight(self) -> float:
        """Return the sum of the rows' weights."""
        blocks = self._blocks(_SLICE_ROWS, [WEIGHT.vector])
        return math.fsum(len(y) if weights is None else weights.sum() for y, weights, *_ in blocks)

    def distinct_labels(self, most: int) -> Array:
        """Return the distinct labels of the rows with weight, without holding all rows.

        If they are more than `most`, return that many, evenly spread, with the least and greatest.
        """
        is_whole = len(self._entries) == len(self.manifest.segments)
        if is_whole and not self.is_weighted and 0 < len(self.class_counts or ()) <= most:
            return np.array(list(self.class_counts or ()), np.float64)
        found = np.empty(0)
        for labels, weights, *_ in self._blocks(_SLICE_ROWS, [WEIGHT.vector]):
            found = np.union1d(found, labels if weights is None else labels[weights > 0])
            if len(found) > most:
                found = found[np.arange(most) * (len(found) - 1) // (most - 1)]
        return found

    def all_feature_names(self) -> list[str] | None:
        """Return the name of each column, which has the ids from 0 on, if columns have names."""
        return read_names(self.storage, self.manifest)

    def feature_names(self, ids: Array) -> list[str] | None:
        """Return the names of these features, if features have names."""
        return None if self.manifest.names_checksum is None else self._names_and_owners(ids)[0]

    def feature_notes(self, ids: Array) -> FeatureNotes | None:
        """Return what a model keeps of these ascending features, if features have names."""
        if self.manifest.names_checksum is None:
            return None
        names, owners = self._names_and_owners(ids)
        deviations = lookup.deviations(self.segments, ids)
        return FeatureNotes(names, deviations, np.array(owners, np.int64), self.manifest.encoding)

    def _names_and_owners(self, ids: Array) -> tuple[list[str], list[int]]:
        columns, encoding = self.all_feature_names() or [], self.manifest.encoding
        found = {}
        if encoding and len(hashed := np.unique(ids[ids >= FIRST_HASHED_ID]).astype(np.uint64)):
            is_whole = len(self._entries) == len(self.manifest.segments)
            every = (Segment(self.storage, entry) for entry in self.manifest.segments)
            found = lookup.hashed_names(self.segments if is_whole else list(every), hashed)
            # An undecided column that has since become a number gave this feature as a level.
            for feature, (_, owner) in found.items():
                if owner >= 0 and encoding.columns[owner].kind in (Kind.NUMBER, Kind.TIME):
                    found[feature] = f"{columns[owner]}:missing", owner
        pairs = [found.get(feature) or (columns[feature], feature) for feature in ids.tolist()]
        return [name for name, _ in pairs], [owner for _, owner in pairs]

    def scan_cost(self, threads: int) -> ScanCost:
        """Return the memory that `scan` needs."""
        merger, readers = self._merger, self._readers(threads)
        largest = max(self.segment_nnz, default=0)
        size = merger.buffer_bytes(readers) + readers * self.storage.reading_bytes(largest)
        if len(self._entries) > 1:
            size += readers * merger.block_columns * MERGING_BYTES
        if self._cuts_bytes <= _KEPT_CUTS_BYTES:  # Then they are made before any block is.
            size = max(size, merger.cutting_bytes) + self._cuts_bytes
        else:
            size += merger.cutting_bytes
        return ScanCost(size + self.held_bytes, blocks_in_flight(readers), merger.block_columns)

    @property
    def has_moments(self) -> bool:
        """Whether the stored moments apply, which they do not to decimals restored to float64."""
        return not self._merger.restores

    def scan(
        self,
        work: Callable[[SparseBlock], Result],
        threads: int,
        only: Array | None = None,
        cuts: Sequence[Cut] | None = None,
    ) -> Generator[tuple[SparseBlock, Result], None, None]:
        """Yield every block with `work(block)`, by ascending id; or those of some `cuts`.

        Given `only` some ascending ids, blocks have no other columns, and so may be empty.
        """
        merger, segments, turns = self._merger, self.segments, threading.Semaphore(threads)

        def visit(cut: Cut, block: SparseBlock) -> tuple[SparseBlock, Result]:
            if self.has_moments:
                block = replace(block, moments=StoredMoments(segments, cut, block.ids))
            if only is not None:
                block = compacted(block, positions_of(block.ids, only)[0])
            with turns:
                return block, work(block)

        wanted = self.cuts() if cuts is None else cuts
        wanted = wanted if len(segments) > _MANY_SEGMENTS else self._hinted(wanted)
        yield from merger.load(wanted, visit, self._readers(threads), only)

    def chosen_columns(self, ids: Array) -> Iterator[stretches.ChosenColumns]:
        """Yield, for one segment after another, its columns with these ascending ids."""
        for segment in self.segments:
            yield stretches.ChosenColumns(self.storage, segment, self.manifest.dtype, ids)

    def chosen_columns_bytes(self, threads: int) -> int:
        """Return the memory that reading `chosen_columns` needs."""
        largest = max(self.segment_nnz, default=0)
        return self.held_bytes + stretches.reading_bytes(self.storage, largest, threads)

    def outlines(self) -> Iterator[tuple[Array, Array]]:
        """Yield the ids and the lengths of the columns of each block of a scan."""
        return (outline(windows_of(self.segments, cut)) for cut in self.cuts())

    def survey(
        self,
        work: Callable[[Array, Array, ColumnMoments], Result],
        threads: int,
        cuts: Iterable[Cut] | None = None,
    ) -> Generator[Result, None, None]:
        """Yield `work` of each outline and its stored moments, which are read only if used."""

        def visit(cut: Cut) -> Result:
            ids, lengths = outline(windows_of(self.segments, cut))
            return work(ids, lengths, StoredMoments(self.segments, cut, ids))

        return ordered_map(visit, self.cuts() if cuts is None else cuts, threads, threads + 1)

    def survey_bytes(self, threads: int) -> int:
        """Return the memory that `survey` needs, with 100 bytes a column for its work."""
        merger = self._merger
        each = merger.cutting_bytes + merger.block_columns * (MERGING_BYTES + 100)
        return self.held_bytes + min(self._cuts_bytes, _KEPT_CUTS_BYTES) + (threads + 1) * each

    def cuts(self) -> Iterable[Cut]:
        """Return where each block of a scan lies in the segments."""
        return self._kept_cuts if self._cuts_bytes <= _KEPT_CUTS_BYTES else self._merger.cuts()

    def cuts_with(self, ids: Array) -> Iterator[Cut]:
        """Yield the cuts of the blocks that have any of these ascending ids."""
        found = ([at for at, _ in lookup.find(each, "feature_ids", ids)] for each in self.segments)
        places = [np.concatenate([np.empty(0, np.intp), *parts]) for parts in found]
        for cut in self.cuts():
            if any(np.diff(places[span[0]].searchsorted(span[1:3]))[0] for span in cut.spans):
                yield cut

    @cached_property
    def segments(self) -> Sequence[Segment]:
        """The segments, in the order of their rows."""
        return [Segment(self.storage, entry) for entry in self._entries]

    @cached_property
    def _merger(self) -> Merger:
        *first_rows, n_rows = itertools.accumulate(self.segment_rows, initial=0)
        return Merger(self.segments, first_rows, n_rows, self.manifest.dtype, self.block_entries)

    @cached_property
    def held_bytes(self) -> int:
        """The memory of the open store itself."""
        columns = self.manifest.encoding.columns if self.manifest.encoding else ()
        held = COLUMN_BYTES * len(columns) + sum(4 * len(each.sample) for each in columns)
        return self.storage.client_bytes + held + sum(each.held_bytes for each in self.segments)

    @property
    def _cuts_bytes(self) -> int:
        """About what a list of all cuts takes."""
        merger, limits = self._merger, self._merger.limits
        n_cuts = 1 + merger.nnz // limits.entries + 2 * merger.n_pieces // limits.pieces
        n_cuts += max((each.n_columns for each in self._entries), default=0) // limits.columns
        return 2 * n_cuts * (400 + 40 * len(self._entries))

    @cached_property
    def _kept_cuts(self) -> list[Cut]:
        return list(self._merger.cuts())

    def _readers(self, threads: int) -> int:
        """Return the threads that load blocks. Data of one block needs only the caller's."""
        merger = self._merger
        if merger.nnz <= merger.limits.entries and merger.n_pieces <= merger.limits.columns:
            return 1
        return threads + self.storage.fetchers

    def _hinted(self, cuts: Iterable[Cut]) -> Iterator[Cut]:
        """Yield each cut some time after the storage has been told to fetch its entries."""
        waiting = []
        for cut in cuts:
            for number, _, _, first, stop in cut.spans.tolist():
                for name in ("indices", "data"):
                    self.segments[number].arrays[name].prefetch(first, stop)
            waiting.append(cut)
            if len(waiting) > _HINTS_AHEAD:
                yield waiting.pop(0)
        yield from waiting
