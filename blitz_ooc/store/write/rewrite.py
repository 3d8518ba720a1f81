"""Writing the rows of stored segments again, in other segments."""

from collections.abc import Sequence
from contextlib import closing, nullcontext
from dataclasses import replace
from pathlib import Path

import numpy as np

from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format.manifest import Manifest, SegmentEntry
from blitz_ooc.store.format.segment import Segment, read_names, read_rows
from blitz_ooc.store.read.lookup import find
from blitz_ooc.store.write import names
from blitz_ooc.store.write.segment import MergePlan, NewNames, SegmentRows, write_segments
from blitz_ooc.store.write.transaction import Transaction
from blitz_ooc.traits import WEIGHT


class Rewriter:
    """A store's segments from number `first` on. A span is a range of their rows, from 0."""

    def __init__(self, storage: Storage, manifest: Manifest, first: int = 0) -> None:
        self._storage, self._dtype = storage, manifest.dtype
        self._old = replace(manifest, segments=manifest.segments[first:])
        self._beside = manifest.nnz - self._old.nnz
        self.segments = [Segment(storage, entry) for entry in self._old.segments]
        self.edges = np.cumsum([0, *(segment.n_rows for segment in self.segments)])
        self.held_bytes = sum(segment.held_bytes for segment in self.segments)

    def least_bytes(self, span: range) -> int:
        """Return the memory that one new segment needs, besides `held_bytes`."""
        return self._plan(span, 0, 1).memory

    def write(
        self,
        change: Transaction,
        spans: Sequence[range],
        memory: int,
        threads: int,
        scratch: Path,
        progress: StageListener,
    ) -> tuple[SegmentEntry, ...]:
        """Write a segment for each span. They follow one another, up to the last row."""
        codec = max(self._old.segments, key=lambda entry: entry.nnz).codec
        plans = [self._plan(span, memory, threads) for span in spans]
        new_names = NewNames(read_names(self._storage, self._old) or [])
        named = [each for each in self.segments if each.length_of("name_ids")]
        with closing(ScratchFile(scratch)) if named else nullcontext() as spill:
            if spill is not None:
                memory = min(memory // 4, names.MOST_BYTES)
                parts = names.fewer(named, spill, memory)
                hashed = (self._used(some, spans[0].start) for some in names.merged(parts, memory))
                new_names = replace(new_names, hashed=hashed, lengths=names.lengths_of(parts))
            return write_segments(change, plans, codec, new_names, progress)

    def _used(self, some: names.Names, first_row: int) -> names.Names:
        """Leave out the features that only the segments before a row have."""
        if not first_row:
            return some
        is_used = np.zeros(len(some.ids), bool)
        for segment in self.segments[self.edges.searchsorted(first_row, "right") - 1 :]:
            for _, which in find(segment, "feature_ids", some.ids):
                is_used[which] = True
        return some.take(np.flatnonzero(is_used))

    def _plan(self, span: range, memory: int, threads: int) -> MergePlan:
        """Return the plan of one new segment, from the old ones that hold any of its rows."""
        first = int(self.edges.searchsorted(span.start, "right")) - 1
        stop = int(self.edges.searchsorted(span.stop))
        *first_rows, n_rows = (self.edges[first : stop + 1] - self.edges[first]).tolist()
        parts, start = self.segments[first:stop], span.start - self.edges.item(first)
        is_weighted = any(entry.weighted for entry in self._old.segments[first:stop])
        return SegmentRows(
            parts,
            first_rows,
            n_rows,
            kept=range(start, start + len(span)),
            read_vector=lambda name, out: read_rows(parts, name, start, out),
            traits=[WEIGHT.vector] * is_weighted + self._old.trait_vectors,
            beside=self._beside,
        ).plan(self._dtype, memory, threads, self._storage)
