"""Rewriting a store's segments: merged, split evenly, or without its oldest appends."""

import bisect
import time
from contextlib import closing
from dataclasses import replace
from itertools import pairwise

import numpy as np

from blitz_ooc.errors import OptionError
from blitz_ooc.options import CompactOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store.backends.locate import load_manifest
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format.labels import LabelCounter
from blitz_ooc.store.format.manifest import MAX_SEGMENTS, Manifest
from blitz_ooc.store.format.segment import read_rows
from blitz_ooc.store.write.rewrite import Rewriter
from blitz_ooc.store.write.segment import LEAST_ROWS
from blitz_ooc.store.write.transaction import Transaction, WriteReport

_STRETCH = 2**18


def compact_store(
    storage: Storage, options: CompactOptions, progress: StageListener
) -> WriteReport:
    """Commit the store's rows in new segments, unless those would be no better than the old."""
    start = time.monotonic()
    load_manifest(storage)  # Locking a path where no store is would create a folder.
    with storage.writing():
        base = now = load_manifest(storage)
        compaction = _Compaction(storage, base, options)
        with closing(Transaction(storage, base, compaction.is_needless)) as change:
            if not compaction.is_needless:
                now = change.commit(compaction.write(change, progress))
            elif options.segment_rows and base.cut_rows < base.n_rows:
                change.commit(replace(base, cut_rows=base.n_rows))
    status = "unchanged" if now is base else "compacted"
    return WriteReport.of(status, now, start, added=0, skipped=0, dropped=base.n_rows - now.n_rows)


class _Compaction:
    """The new segments of a store, planned within the budget."""

    def __init__(self, storage: Storage, base: Manifest, options: CompactOptions) -> None:
        self._base, self._step = base, options.segment_rows
        self._threads = options.threads or default_threads()
        self._scratch = options.scratch or storage.scratch_folder
        self._appends = base.appends[-(options.keep_last or len(base.appends)) :]
        self._kept = range(self._appends[0].first_row, base.n_rows)
        self._old = old = Rewriter(storage, base)
        budget, held = Budget(options.mem), storage.client_bytes + old.held_bytes
        self._memory = budget.free - held
        self._spans = spans = self._cut_evenly(self._step) if self._step else self._cut_to_fit()
        budget.reserve(held + max(map(old.least_bytes, spans)), "compact this store")
        if self._step or self._kept.start:
            self.is_needless = spans == [range(*ends) for ends in pairwise(old.edges)]
        else:
            self.is_needless = len(spans) >= len(base.segments)
        if len(spans) > MAX_SEGMENTS and not self.is_needless:
            raise OptionError(f"a store holds at most {MAX_SEGMENTS} segments; give a larger --mem")
        count = len(base.segments if self.is_needless else spans)
        if not self._step and count > 1:
            log.info("to stay within --mem, the rows go into %d segments", count)

    def write(self, change: Transaction, progress: StageListener) -> Manifest:
        """Write the segments, and return the manifest that names them."""
        base, dropped = self._base, self._kept.start
        resources = self._memory, self._threads, self._scratch
        return replace(
            base,
            generation=change.generation,
            segments=self._old.write(change, self._spans, *resources, progress),
            appends=tuple(replace(a, first_row=a.first_row - dropped) for a in self._appends),
            class_counts=self._count_classes() if dropped else base.class_counts,
            cut_rows=len(self._kept) if self._step else 0,
        )

    def _cut_evenly(self, step: int) -> list[range]:
        kept = self._kept
        if len(kept) > step * MAX_SEGMENTS:
            raise OptionError(
                f"a store holds at most {MAX_SEGMENTS} segments; "
                f"give --segment-rows {-(-len(kept) // MAX_SEGMENTS)} or more"
            )
        return [kept[first : first + step] for first in range(0, len(kept), step)]

    def _cut_to_fit(self) -> list[range]:
        """Return the rows of as few new segments as memory allows."""
        spans = [self._longest_from(self._kept.start)]
        while spans[-1].stop < self._kept.stop:
            spans.append(self._longest_from(spans[-1].stop))
        return spans

    def _longest_from(self, start: int) -> range:
        """Return the most rows that fit. They end where an old segment does, if any such fit."""

        def least_bytes(stop: int) -> int:
            return self._old.least_bytes(range(start, stop))

        ends = [stop for stop in self._old.edges.tolist() if stop > start]
        shortest = min(start + LEAST_ROWS, ends[0])
        if least_bytes(shortest) <= self._memory:
            for stops in (ends, range(shortest, ends[0])):
                if fitting := bisect.bisect_right(stops, self._memory, key=least_bytes):
                    return range(start, stops[fitting - 1])
        return range(start, shortest)

    def _count_classes(self) -> dict[float, int] | None:
        counter = LabelCounter({})
        for first in self._kept[::_STRETCH]:
            labels = np.empty(min(_STRETCH, self._kept.stop - first))
            counter.add(read_rows(self._old.segments, "labels", first, labels))
        return counter.result()
