"""Writing rows into a store: a new one, in place of an old one, or at its end."""

import time
from bisect import bisect_left
from collections.abc import Collection, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from blitz_ooc.encoding import Encoding
from blitz_ooc.errors import DataError, OptionError, StoreError
from blitz_ooc.options import ConvertOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.readers.reader import open_rows
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store.backends.locate import holds_store, is_vacant, load_manifest
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format import sizes
from blitz_ooc.store.format.labels import LabelCounter, describe_new_classes
from blitz_ooc.store.format.manifest import (
    MAX_ROWS,
    MAX_SEGMENTS,
    Append,
    Manifest,
    SegmentEntry,
    canonical,
    check_version,
    digest,
)
from blitz_ooc.store.format.precision import Fidelity
from blitz_ooc.store.format.segment import read_names
from blitz_ooc.store.write import intake, names, segment, transpose
from blitz_ooc.store.write.consolidate import consolidate
from blitz_ooc.store.write.intake import Intake
from blitz_ooc.store.write.rounding import rounding_matters
from blitz_ooc.store.write.runs import SortedRun
from blitz_ooc.store.write.segment import MergePlan, NewNames, SegmentRows, write_segments
from blitz_ooc.store.write.transaction import Transaction, WriteReport, clear_leftovers
from blitz_ooc.store.write.transpose import Transposer
from blitz_ooc.traits import EVENT, OFFSET, EventValue, event_rule, event_text, lone_event

_NAMES_SHARE = 0.25  # Of the memory for sorting. More repeats fewer names, but makes more runs.
_TRAITS_VERSION = 3  # The first format with offsets and events.


def convert_rows(
    inputs: Any, storage: Storage, options: ConvertOptions, progress: StageListener
) -> WriteReport:
    """Read `inputs` once and commit them to `storage`, or else leave it as it was."""
    start = time.monotonic()
    with storage.writing(), ExitStack() as stack:
        base, is_occupied = _existing(storage, options)
        change = stack.enter_context(closing(Transaction(storage, base, options.append)))
        kept = base if base and options.append else Manifest(change.generation)
        conversion = _Conversion(storage, options, kept, progress, stack)
        taken = conversion.read(inputs)
        hashes = [append.content_hash for append in base.appends] if base else []
        is_repeat = options.append or (len(hashes) == 1 and not options.overwrite)
        if base and is_repeat and taken.content_hash in hashes:
            log.warning("%s already holds these rows; nothing was added", storage.location)
            return WriteReport.of("unchanged", base, start, 0, taken.n_skipped, dropped=0)
        if is_occupied and not (options.append or options.overwrite):
            raise _exists(storage)
        manifest = change.commit(conversion.write(change))
        if news := describe_new_classes(
            kept.class_counts, manifest.class_counts, manifest.text_labels
        ):
            log.warning("%s: %s", storage.location, news)
        _log_events(kept.event_values, manifest.event_values)
    status = "created" if not is_occupied else "appended" if options.append else "replaced"
    return WriteReport.of(status, manifest, start, taken.n_rows, taken.n_skipped, dropped=0)


def _log_events(before: Sequence[EventValue], after: Sequence[EventValue]) -> None:
    """Say what the values of the events mean, if that is news."""
    if len(before) == len(after):
        return
    if (rule := event_rule(after)) is None:
        log.warning("%s", lone_event(after[0]))
        return
    censored, event = map(event_text, rule)
    if before and event_rule(before) not in (None, rule):
        log.warning(
            "from now on %s is an event and %s is not, in earlier rows too", event, censored
        )
    else:
        log.info("events: %s is an event, and %s is not", event, censored)


def _existing(storage: Storage, options: ConvertOptions) -> tuple[Manifest | None, bool]:
    """Return the manifest, if a sound one is there, and whether any store is."""
    content = storage.read_manifest()
    if content is None and is_vacant(storage):
        clear_leftovers(storage, None)
        return None, False
    if not holds_store(storage):
        raise StoreError(
            f"{storage.location} is not empty and is not a blitz-ooc store, so it is never "
            "replaced; choose another path"
        )
    if options.overwrite:
        check_version(content or b"", storage.location)
        try:
            return Manifest.parse(content or b"", storage.location), True
        except StoreError:
            return None, True
    # A writer that died just after its commit is run again with the same command.
    if not options.append and not storage.was_interrupted:
        raise _exists(storage)
    return load_manifest(storage), True


def _exists(storage: Storage) -> StoreError:
    return StoreError(
        f"{storage.location} already exists; give --overwrite to replace it, or --append to add "
        "to it"
    )


class _Conversion:
    """New rows on their way to follow those of `kept`."""

    def __init__(
        self,
        storage: Storage,
        options: ConvertOptions,
        kept: Manifest,
        progress: StageListener,
        files: ExitStack,
    ) -> None:
        scratch = options.scratch or storage.scratch_folder
        sum_duplicates = options.sum_duplicates or kept.sum_duplicates
        options = replace(options, scratch=scratch, sum_duplicates=sum_duplicates)
        self._storage, self._options, self._kept, self._progress = storage, options, kept, progress
        self._budget, self._scratch = Budget(options.mem), scratch
        self._threads = options.threads or default_threads()
        self._intake = Intake(scratch, files, LabelCounter(kept.class_counts), options.dtype)
        self._old_names = read_names(storage, kept) or []
        self._encoding: Encoding | None = None
        self._event_values: tuple[EventValue, ...] = ()
        self._name_runs: Sequence[names.NamePart] = ()
        self._memory = self._budget.free - storage.client_bytes  # For writing, once all is read.
        affordable = (self._memory - segment.LEAST_BYTES) // segment.ROW_BYTES
        self._segment_rows = min(options.segment_rows or MAX_ROWS, affordable)

    def read(self, inputs: Any) -> Intake:
        options, budget, kept = self._options, self._budget, self._kept
        ids = {name: feature for feature, name in enumerate(self._old_names)}
        known = kept.encoding or (Encoding.of_numbers(ids) if ids else None)
        least = segment.LEAST_BYTES + segment.ROW_BYTES * segment.LEAST_ROWS
        most_rows = (MAX_SEGMENTS - len(kept.segments)) * self._segment_rows
        most_rows = min(most_rows, MAX_ROWS - kept.n_rows)
        with open_rows(inputs, options, budget, known=known, events=kept.event_values) as rows:
            also = self._storage.client_bytes + max(least, transpose.LEAST_BYTES)
            rows.reserve("convert this input", also=also, row_bytes=intake.ROW_BYTES)
            self._check_names(rows.has_tables)
            self._check_traits(rows.trait_vectors)
            memory = least + budget.share(1)
            for_names = min(int(_NAMES_SHARE * memory), names.MOST_BYTES) * rows.has_tables
            name_log = names.NameLog(self._intake.spill, for_names)
            transposer = Transposer(
                self._intake.spill, memory - for_names, self._threads, options.dtype
            )
            with closing(transposer):
                self._intake.read(
                    rows, transposer, name_log, self._segment_rows, most_rows, self._progress
                )
            self._encoding, self._name_runs = rows.encoding, name_log.finish()
            self._event_values = rows.event_values
        return self._intake

    def write(self, change: Transaction) -> Manifest:
        """Write the segments, and return the manifest that names them."""
        taken, kept, choice = self._intake, self._kept, self._options.dtype
        version, columns = self._version(), self._columns
        if self._segment_rows < min(taken.n_rows, self._options.segment_rows or MAX_ROWS):
            log.info("to stay within --mem, a segment has at most %d rows", self._segment_rows)
        fidelity = Fidelity.of_all([run.fidelity for run in taken.runs])
        is_narrow = choice == "float32" or (choice == "auto" and fidelity.is_lossless)
        segments = self._write_segments(change, np.float32 if is_narrow else np.float64)
        is_rounded = choice == "auto" and fidelity.needs_restoring
        if is_rounded and rounding_matters(self._storage, segments):
            change.close()
            segments = self._write_segments(change, np.float64)
        manifest = replace(
            kept,
            segments=kept.segments + segments,
            appends=(*kept.appends, Append(taken.content_hash, kept.n_rows, taken.n_rows)),
            class_counts=taken.counter.result(),
            names_checksum=None if columns is None else digest(canonical(columns)),
            sum_duplicates=self._options.sum_duplicates,
            encoding=self._encoding,
            version=version,
            keeps_version=kept.is_fixed or self._options.format_version is not None,
            cut_rows=kept.n_rows + taken.n_rows if self._options.segment_rows else kept.cut_rows,
            has_offsets=OFFSET.vector in taken.traits,
            event_values=self._event_values,
        )
        if not (kept.segments and self._options.merge):
            return manifest
        resources = self._memory, self._threads, self._scratch
        return consolidate(change, manifest, *resources, self._progress)

    @property
    def _columns(self) -> list[str] | None:
        return None if self._encoding is None else [each.name for each in self._encoding.columns]

    def _version(self) -> int:
        """Return the format to write. A store that a program may depend on keeps its own."""
        kept, asked = self._kept, self._options.format_version
        need = self._encoding.beyond_version_1 if self._encoding else None
        if asked and asked < kept.version:
            raise OptionError(
                f"--format-version {asked}: the store has format {kept.version} already"
            )
        if {OFFSET.vector, EVENT.vector} & set(self._intake.traits):
            return _TRAITS_VERSION
        if need and (asked == 1 or (asked is None and kept.is_fixed and kept.version == 1)):
            raise DataError(
                f"store format 1 holds only numbers, but {need}; give --format-version 2, which "
                "older versions of blitz-ooc cannot read"
            )
        version = max(kept.version, asked or 1, 2 if need else 1)
        if kept.segments and version > kept.version and asked is None:
            log.warning("the store moves to format %d, because %s", version, need)
        return version

    def _check_names(self, are_named: bool) -> None:
        if self._kept.segments and are_named == (self._kept.names_checksum is None):
            store, rows = ("numbered", "named") if are_named else ("named", "numbered")
            raise DataError(
                f"the features of {self._storage.location} are {store}, but those of the input "
                f"are {rows}; append rows in the format that the store was made from"
            )

    def _check_traits(self, vectors: Collection[str]) -> None:
        """No offset or event can stand in for one that was forgotten, so all rows have them."""
        kept, asked = self._kept, self._options.format_version or _TRAITS_VERSION
        for vector in (OFFSET.vector, EVENT.vector):
            is_given = vector in vectors
            if is_given and asked < _TRAITS_VERSION:
                raise OptionError(
                    f"--format-version {asked}: that format has no {vector}, and a program that "
                    f"reads it would fit without them; give --format-version {_TRAITS_VERSION}"
                )
            if kept.segments and is_given and vector not in kept.trait_vectors:
                raise DataError(
                    f"the input has {vector}, but the rows of {self._storage.location} have none; "
                    "leave them out, or convert all the rows again with --overwrite"
                )
            if vector in kept.trait_vectors and not is_given:
                raise DataError(
                    f"the rows of {self._storage.location} have {vector}, but the input has none; "
                    f"give --{vector} FILE, or name a table's column of them"
                )

    def _write_segments(self, change: Transaction, dtype: type) -> tuple[SegmentEntry, ...]:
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
        columns = (self._columns or [])[len(self._old_names) :]
        new = NewNames(columns, names.merged(parts, memory, self._threads), names.lengths_of(parts))
        return write_segments(change, plans, self._options.codec, new, self._progress)

    def _plan(self, runs: Sequence[SortedRun], span: range, dtype: type) -> MergePlan:
        taken, first_rows = self._intake, [run.rows.start - span.start for run in runs]
        read, count = partial(taken.read_vector, span.start), len(span)
        rows = SegmentRows(
            runs, first_rows, count, range(count), read, taken.traits, self._kept.nnz
        )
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
