"""Rewriting a store's segments: merged, split evenly, or without its oldest appends."""

import bisect
import time
from contextlib import closing, nullcontext
from dataclasses import replace
from itertools import pairwise

import numpy as np

from blitz_ooc.errors import OptionError
from blitz_ooc.options import CompactOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store.backends.locate import load_manifest
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format.labels import LabelCounter
from blitz_ooc.store.format.manifest import MAX_SEGMENTS, Manifest
from blitz_ooc.store.format.segment import Segment, read_names, read_rows
from blitz_ooc.store.read.lookup import find
from blitz_ooc.store.write import names
from blitz_ooc.store.write.segment import MergePlan, NewNames, SegmentRows, write_segments
from blitz_ooc.store.write.transaction import Transaction, WriteReport

_STRETCH = 2**18


def compact_store(
    storage: Storage, options: CompactOptions, progress: StageListener
) -> WriteReport:
    """Commit the store's rows in new segments, unless those would be the same as the old."""
    start = time.monotonic()
    load_manifest(storage)  # Locking a path where no store is would create a folder.
    with storage.writing():
        base = now = load_manifest(storage)
        with closing(Transaction(storage, base, keeps_generation=False)) as change:
            compaction = _Compaction(storage, base, options)
            if not compaction.is_needless:
                now = change.commit(compaction.write(change, progress))
    status = "unchanged" if now is base else "compacted"
    return WriteReport.of(status, now, start, added=0, skipped=0, dropped=base.n_rows - now.n_rows)


class _Compaction:
    """The new segments of a store, planned within the budget."""

    def __init__(self, storage: Storage, base: Manifest, options: CompactOptions) -> None:
        self._storage, self._base = storage, base
        self._threads = options.threads or default_threads()
        self._appends = base.appends[-(options.keep_last or len(base.appends)) :]
        self._kept = range(self._appends[0].first_row, base.n_rows)
        self._segments = [Segment(storage, entry) for entry in base.segments]
        self._named = [each for each in self._segments if each.length_of("name_ids")]
        self._scratch = options.scratch or storage.scratch_folder
        self._bounds = np.cumsum([0, *(entry.n_rows for entry in base.segments)])
        budget = Budget(options.mem)
        held = storage.client_bytes + sum(segment.held_bytes for segment in self._segments)
        self._memory = budget.free - held
        step = options.segment_rows
        self._spans = self._cut_evenly(step) if step else self._cut_to_fit()
        budget.reserve(held + max(map(self._least_bytes, self._spans)), "compact this store")
        if not step and len(self._spans) > 1:
            log.info("to stay within --mem, the rows go into %d segments", len(self._spans))
        self.is_needless = self._spans == [range(*ends) for ends in pairwise(self._bounds)]

    def write(self, change: Transaction, progress: StageListener) -> Manifest:
        """Write the segments, and return the manifest that names them."""
        base, dropped = self._base, self._kept.start
        codec = max(base.segments, key=lambda entry: entry.nnz).codec
        plans = [self._plan(span, self._memory, self._threads) for span in self._spans]
        with closing(ScratchFile(self._scratch)) if self._named else nullcontext() as spill:
            segments = write_segments(change, plans, codec, self._names(spill), progress)
        return replace(
            base,
            generation=change.generation,
            segments=segments,
            appends=tuple(replace(a, first_row=a.first_row - dropped) for a in self._appends),
            class_counts=self._count_classes() if dropped else base.class_counts,
        )

    def _names(self, spill: ScratchFile | None) -> NewNames:
        columns = read_names(self._storage, self._base) or []
        if spill is None:
            return NewNames(columns)
        memory = min(self._memory // 4, names.MOST_BYTES)
        parts = names.fewer(self._named, spill, memory)
        hashed = names.merged(parts, memory)
        hashed = map(self._still_used, hashed) if self._kept.start else hashed
        return NewNames(columns, hashed, names.lengths_of(parts))

    def _still_used(self, some: names.Names) -> names.Names:
        """Leave out the features that only dropped segments have."""
        is_used = np.zeros(len(some.ids), bool)
        first = self._bounds.searchsorted(self._kept.start, "right")
        for segment in self._segments[first - 1 :]:
            for _, which in find(segment, "feature_ids", some.ids):
                is_used[which] = True
        return some.take(np.flatnonzero(is_used))

    def _cut_evenly(self, step: int) -> list[range]:
        kept = self._kept
        if len(kept) > step * MAX_SEGMENTS:
            raise OptionError(
                f"a store holds at most {MAX_SEGMENTS} segments; "
                f"give --segment-rows {-(-len(kept) // MAX_SEGMENTS)} or more"
            )
        return [kept[first : first + step] for first in range(0, len(kept), step)]

    def _cut_to_fit(self) -> list[range]:
        """Return the rows of as few new segments as memory allows, each of whole old ones."""
        spans: list[range] = []
        start = self._kept.start
        while start < self._kept.stop:
            choices = [range(start, stop) for stop in self._bounds.tolist() if stop > start]
            fitting = bisect.bisect_right(choices, self._memory, key=self._least_bytes)
            spans.append(choices[max(fitting - 1, 0)])
            start = spans[-1].stop
        return spans

    def _least_bytes(self, span: range) -> int:
        return self._plan(span, 0, 1).memory

    def _plan(self, span: range, memory: int, threads: int) -> MergePlan:
        """Return the plan of one new segment, from the old ones that hold any of them."""
        first = int(self._bounds.searchsorted(span.start, "right")) - 1
        stop = int(self._bounds.searchsorted(span.stop))
        *first_rows, n_rows = (self._bounds[first : stop + 1] - self._bounds[first]).tolist()
        parts, start = self._segments[first:stop], span.start - self._bounds.item(first)
        return SegmentRows(
            parts,
            first_rows,
            n_rows,
            kept=range(start, start + len(span)),
            read_vector=lambda name, out: read_rows(parts, name, start, out),
            weighted=any(entry.weighted for entry in self._base.segments[first:stop]),
        ).plan(self._base.dtype, memory, threads, self._storage)

    def _count_classes(self) -> dict[float, int] | None:
        counter = LabelCounter({})
        for first in self._kept[::_STRETCH]:
            labels = np.empty(min(_STRETCH, self._kept.stop - first))
            counter.add(read_rows(self._segments, "labels", first, labels))
        return counter.result()
