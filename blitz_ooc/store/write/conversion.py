"""Turning input into segments, in one process."""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.encoding import Encoding
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.options import ConvertOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.readers.reader import RowReader, open_rows
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.labels import LabelCounter
from blitz_ooc.store.format.manifest import (
    MAX_ROWS,
    MAX_SEGMENTS,
    Manifest,
    SegmentEntry,
)
from blitz_ooc.store.format.precision import Fidelity
from blitz_ooc.store.format.segment import read_names
from blitz_ooc.store.write import intake, names, segment, transpose
from blitz_ooc.store.write.intake import ContentHash, Intake, RowSink
from blitz_ooc.store.write.rounding import rounding_matters
from blitz_ooc.store.write.runs import SortedRun
from blitz_ooc.store.write.segment import MergePlan, NewNames, SegmentRows, write_segments
from blitz_ooc.store.write.transaction import Transaction
from blitz_ooc.store.write.transpose import Transposer
from blitz_ooc.traits import EVENT, OFFSET, EventValue

_NAMES_SHARE = 0.25  # Of the memory for sorting. More repeats fewer names, but makes more runs.
_LEAST_BYTES = segment.LEAST_BYTES + segment.ROW_BYTES * segment.LEAST_ROWS
TRAITS_VERSION = 3  # The first format with offsets and events.


@dataclass(frozen=True)
class Taken:
    """What reading has found. The class counts and the encoding cover the store's old rows too."""

    n_rows: int
    n_skipped: int
    content_hash: str
    class_counts: dict[float, int] | None
    encoding: Encoding | None
    event_values: tuple[EventValue, ...]
    traits: Sequence[str]


class Conversion:
    """New rows on their way to follow those of `kept`."""

    def __init__(
        self,
        change: Transaction,
        options: ConvertOptions,
        kept: Manifest,
        progress: StageListener,
        files: ExitStack,
    ) -> None:
        self._change, self._storage = change, change.storage
        self._options, self._kept, self._progress = options, kept, progress
        self.budget, self._threads = Budget(options.mem), options.threads or default_threads()
        counter = LabelCounter(kept.class_counts)
        self._intake = Intake(options.scratch or Path(), files, counter, options.dtype)
        self._name_runs: Sequence[names.NamePart] = ()
        self._memory = self.budget.free - self._storage.client_bytes  # For writing.
        affordable = (self._memory - segment.LEAST_BYTES) // segment.ROW_BYTES
        self._segment_rows = min(options.segment_rows or MAX_ROWS, affordable)
        self.new_columns: Sequence[str] = ()  # The names for its first segment to hold.
        self.siblings = 0  # Conversions of about its size, whose segments will be read with its.

    def read(self, inputs: Any) -> Taken:
        """Read all of the input."""
        digest = ContentHash()
        with opened(inputs, self._storage, self._options, self._kept, self.budget) as rows:
            self.take_in(rows, digest)
        self.new_columns, taken = new_columns(self._kept, rows.encoding), self._intake
        return Taken(
            taken.n_rows, rows.n_skipped, digest.result(), taken.counter.result(), rows.encoding,
            rows.event_values, taken.traits,
        )  # fmt: skip

    def take_in(self, rows: RowReader, sink: RowSink) -> Intake:
        """Sort an open input into runs."""
        most_rows = (MAX_SEGMENTS - len(self._kept.segments)) * self._segment_rows
        most_rows = min(most_rows, MAX_ROWS - self._kept.n_rows)
        memory, spill = _LEAST_BYTES + self.budget.share(1), self._intake.spill
        for_names = min(int(_NAMES_SHARE * memory), names.MOST_BYTES) * rows.has_tables
        name_log = names.NameLog(spill, for_names)
        transposer = Transposer(spill, memory - for_names, self._threads, self._options.dtype)
        with closing(transposer):
            sinks = transposer, name_log, sink
            self._intake.read(rows, sinks, self._segment_rows, most_rows, self._progress)
        self._name_runs = name_log.finish()
        return self._intake

    def write(self, checks_rounding: bool = True) -> tuple[SegmentEntry, ...]:
        """Write the segments."""
        taken, choice = self._intake, self._options.dtype
        if self._segment_rows < min(taken.n_rows, self._options.segment_rows or MAX_ROWS):
            log.info("to stay within --mem, a segment has at most %d rows", self._segment_rows)
        fidelity = Fidelity.of_all([run.fidelity for run in taken.runs])
        is_narrow = choice == "float32" or (choice == "auto" and fidelity.is_lossless)
        segments = self._write_segments(np.float32 if is_narrow else np.float64)
        is_rounded = choice == "auto" and fidelity.needs_restoring
        if is_rounded and checks_rounding and rounding_matters(self._storage, segments):
            self._change.close()
            segments = self._write_segments(np.float64)
        return segments

    def _write_segments(self, dtype: type) -> tuple[SegmentEntry, ...]:
        taken, plans = self._intake, []
        starts = [run.rows.start for run in taken.runs]
        for first in range(0, taken.n_rows, self._segment_rows):
            span = range(first, min(first + self._segment_rows, taken.n_rows))
            runs = taken.runs[bisect_left(starts, first) : bisect_left(starts, span.stop)]
            while len(runs) > sizes.FAN_IN:
                groups = range(0, len(runs), sizes.FAN_IN)
                runs = [self._merged(runs[at : at + groups.step], dtype) for at in groups]
            plans.append(self._plan(runs, span, dtype))
        memory = min(self._memory // 2, names.MOST_BYTES)
        self._name_runs = parts = names.fewer(self._name_runs, taken.spill, memory)
        new = NewNames(
            self.new_columns, names.merged(parts, memory, self._threads), names.lengths_of(parts)
        )
        return write_segments(self._change, plans, self._options.codec, new, self._progress)

    def _plan(self, runs: Sequence[SortedRun], span: range, dtype: type) -> MergePlan:
        taken, first_rows = self._intake, [run.rows.start - span.start for run in runs]
        read, count = partial(taken.read_vector, span.start), len(span)
        beside = self._kept.nnz + self.siblings * sum(run.nnz for run in taken.runs)
        rows = SegmentRows(runs, first_rows, count, range(count), read, taken.traits, beside)
        return rows.plan(dtype, self._memory, self._threads, self._storage)

    def _merged(self, runs: Sequence[SortedRun], dtype: type) -> SortedRun:
        """Merge some runs into one, since too many at once would be read in tiny stretches."""
        span = range(runs[0].rows.start, runs[-1].rows.stop)
        plan = self._plan(runs, span, dtype)
        merger, spill = plan.merger, self._intake.spill
        run = SortedRun(spill, span, merger.n_pieces, merger.nnz, merger.dtype, merger.fidelity)
        with closing(merger.load(merger.cuts(), lambda _, block: block, plan.threads)) as blocks:
            for block in blocks:
                run.append(block)
        return run


@contextmanager
def opened(
    inputs: Any, storage: Storage, options: ConvertOptions, kept: Manifest, budget: Budget
) -> Iterator[RowReader]:
    """Open an input that can follow the rows of `kept`, and reserve the least that it takes."""
    ids = {name: feature for feature, name in enumerate(read_names(storage, kept) or [])}
    known = kept.encoding or (Encoding.of_numbers(ids) if ids else None)
    with open_rows(inputs, options, budget, known=known, events=kept.event_values) as rows:
        reserve(rows, storage)
        _check_names(kept, storage.location, rows.has_tables)
        version = options.format_version or TRAITS_VERSION
        _check_traits(kept, storage.location, rows.trait_vectors, version)
        yield rows


def reserve(rows: RowReader, storage: Storage) -> None:
    """Reserve the least that converting an input takes."""
    also = storage.client_bytes + max(_LEAST_BYTES, transpose.LEAST_BYTES)
    rows.reserve("convert this input", also=also, row_bytes=intake.ROW_BYTES)


def new_columns(kept: Manifest, encoding: Encoding | None) -> list[str]:
    """Return the names of the columns that no segment of `kept` holds."""
    n_old = sum(entry.n_names for entry in kept.segments)
    return [each.name for each in encoding.columns[n_old:]] if encoding else []


def _check_names(kept: Manifest, location: str, are_named: bool) -> None:
    if kept.segments and are_named == (kept.names_checksum is None):
        store, rows = ("numbered", "named") if are_named else ("named", "numbered")
        raise DataError(
            f"the features of {location} are {store}, but those of the input "
            f"are {rows}; append rows in the format that the store was made from"
        )


def _check_traits(kept: Manifest, location: str, vectors: Collection[str], asked: int) -> None:
    """No offset or event can stand in for one that was forgotten, so all rows have them."""
    for vector in (OFFSET.vector, EVENT.vector):
        is_given = vector in vectors
        if is_given and asked < TRAITS_VERSION:
            raise OptionError(
                f"--format-version {asked}: that format has no {vector}, and a program that "
                f"reads it would fit without them; give --format-version {TRAITS_VERSION}"
            )
        if kept.segments and is_given and vector not in kept.trait_vectors:
            raise DataError(
                f"the input has {vector}, but the rows of {location} have none; "
                "leave them out, or convert all the rows again with --overwrite"
            )
        if vector in kept.trait_vectors and not is_given:
            raise DataError(
                f"the rows of {location} have {vector}, but the input has none; "
                f"give --{vector} FILE, or name a table's column of them"
            )
