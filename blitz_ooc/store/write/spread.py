"""Converting on a cluster: workers turn whole files into segments, which the client commits.

The store has the rows, the encoding and the fingerprint that one process would give it.
"""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.cluster import Cluster, worker_folder
from blitz_ooc.errors import StoreError
from blitz_ooc.options import ConvertOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.readers.encoding import agreement
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.folders import InputFile, files_of
from blitz_ooc.readers.reader import open_part
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.store.backends.locate import open_storage
from blitz_ooc.store.backends.storage import METADATA, Storage
from blitz_ooc.store.format.labels import LabelCounter
from blitz_ooc.store.format.manifest import MAX_ROWS, MAX_SEGMENTS, Manifest, SegmentEntry
from blitz_ooc.store.format.precision import Fidelity
from blitz_ooc.store.format.segment import Segment, read_rows
from blitz_ooc.store.write.conversion import Conversion, Taken, new_columns, opened, reserve
from blitz_ooc.store.write.intake import ContentHash, too_many_rows
from blitz_ooc.store.write.rounding import rounding_matters
from blitz_ooc.store.write.transaction import Transaction

_MOST_PARTS = 256  # Of more files than this, several share a segment.
_HASHES_A_FILE = 2**19
_BESIDE = ("labels", "weights", "offsets", "events")


def obstacle(inputs: Any, options: ConvertOptions) -> str | None:
    """Return why workers cannot share this input, if they cannot."""
    paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    is_listed = isinstance(paths, list | tuple) and len(paths) > 0
    if not (is_listed and all(isinstance(path, str | os.PathLike) for path in paths)):
        return "workers take only a list of files"
    if any(os.path.exists(p) and not (os.path.isfile(p) or os.path.isdir(p)) for p in paths):
        return "workers cannot read a pipe"
    if any(str(path) == "-" for path in paths):
        return "workers cannot read standard input"
    if name := next((name for name in _BESIDE if getattr(options, name) is not None), None):
        return f"--{name} goes by the row's number in all files; for a table, name a column"
    if options.workers and len(paths) == 1 and os.path.isfile(paths[0]):
        return "a worker takes a whole file, and there is only one"
    return None


class _Part(NamedTuple):
    """The work of one task."""

    files: Sequence[InputFile]
    dtype: str
    new_columns: Sequence[str] = ()


class _Written(NamedTuple):
    """Its result."""

    segments: tuple[SegmentEntry, ...]
    groups: list[str]  # All that it wrote. The first holds the hashes, if there are rows.
    counts: tuple[int, int, str]
    class_counts: dict[float, int] | None
    traits: list[str]
    schema: Schema


@dataclass(frozen=True)
class _Order:
    """What all tasks are told."""

    location: str
    address: str
    kept: Manifest
    options: ConvertOptions
    schema: Schema
    n_parts: int


class SpreadConversion:
    """As a `Conversion`, but reading writes the segments already."""

    def __init__(
        self,
        cluster: Cluster,
        change: Transaction,
        options: ConvertOptions,
        kept: Manifest,
        progress: StageListener,
        files: ExitStack,
    ) -> None:
        self._cluster, self._change, self._storage = cluster, change, change.storage
        self._kept, self._progress = replace(kept, generation=change.generation), progress
        scratch = cluster.scratch or (options.scratch if options.workers else None)
        self._options = replace(options, mem=cluster.mem, threads=cluster.threads, scratch=scratch)
        self._written: list[_Written] = []
        self._has_ended = False
        files.callback(self._clear_up)

    def read(self, inputs: Any) -> Taken:
        """Convert all files."""
        paths = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
        paths = paths if self._options.workers else [os.path.abspath(path) for path in paths]
        options, kept, digest = self._options, self._kept, ContentHash()
        with opened(paths, self._storage, options, kept, Budget(options.mem)) as rows:
            files = [file for path in paths for file in files_of(path)]
            starts = range(0, len(files), -(-len(files) // _MOST_PARTS))
            self._parts = [_Part(files[at : at + starts.step], options.dtype) for at in starts]
            self._schema = schema = rows.schema
            self._change.begin()
            if rows.has_tables:
                rows.decide_kinds()
                parts = self._parts * agreement.needs_tallies(schema)
                agreement.agree(schema, self._run(_tally, parts, "survey"))
        self._columns = new_columns(kept, rows.encoding)
        self._parts[0] = self._parts[0]._replace(new_columns=self._columns)
        counter = LabelCounter(kept.class_counts)
        for written in self._run(_convert, self._parts, "read"):
            self._take(written, digest)
            rows.count_in(*written.counts)
            counter.merge(written.class_counts)
            agreement.learn_from(schema, written.schema)
        rows.finish()
        self._has_ended = True
        return Taken(
            rows.n_rows, rows.n_skipped, digest.result(), counter.result(), rows.encoding,
            rows.event_values, max((each.traits for each in self._written), key=len),
        )  # fmt: skip

    def write(self) -> tuple[SegmentEntry, ...]:
        """Convert again the few parts that turn out to need it, and return all segments."""
        again, self._has_ended = dict[int, _Part](), False
        first = next(k for k, each in enumerate(self._written) if each.segments)
        if first and self._columns:  # The first files had no rows, and so no segment for the names.
            again[first] = self._parts[first] = self._parts[first]._replace(
                new_columns=self._columns
            )
        if self._options.dtype == "auto" and self._must_widen():
            for k, each in enumerate(self._written):
                if any(entry.dtype == "float32" and not entry.exact for entry in each.segments):
                    again[k] = self._parts[k]._replace(dtype="float64")
        for k, written in zip(again, self._run(_convert, [*again.values()], "write"), strict=True):
            self._change.adopt(written.groups)
            self._written[k] = written
        self._has_ended = True
        return self._segments

    @property
    def _segments(self) -> tuple[SegmentEntry, ...]:
        return tuple(entry for each in self._written for entry in each.segments)

    def _must_widen(self) -> bool:
        """Whether float32 will not do for all parts together."""
        fidelity = Fidelity.of_all([Fidelity(each.exact, each.decimal) for each in self._segments])
        is_doubtful = fidelity.needs_restoring and rounding_matters(self._storage, self._segments)
        return is_doubtful or not fidelity.is_lossless

    def _run(
        self, work: Callable[[_Part, _Order], Result], parts: Sequence[_Part], stage: str
    ) -> Iterator[Result]:
        places = self._storage.location, self._storage.writing_address
        order = _Order(*places, self._kept, self._options, self._schema, len(self._parts))
        results = self._cluster.map_long(work, parts, self._cluster.broadcast(order))
        sizes = np.cumsum([sum(os.path.getsize(file) for file, _ in part.files) for part in parts])
        for done, result in zip(sizes.tolist(), results, strict=True):
            self._progress(stage, done, sizes.item(-1))
            yield result

    def _take(self, written: _Written, digest: ContentHash) -> None:
        """Note a part's segments, and go on with the digest through its rows."""
        self._change.adopt(written.groups)
        self._written.append(written)
        entries = self._kept.segments + self._segments
        if len(entries) > MAX_SEGMENTS or sum(entry.n_rows for entry in entries) > MAX_ROWS:
            raise too_many_rows()
        segments, start = [Segment(self._storage, entry) for entry in written.segments], 0
        while start < written.counts[0]:
            hashes = np.frombuffer(self._storage.read(f"{written.groups[0]}/{start}"), np.uint64)
            names, size = ("labels", *written.traits), len(hashes)
            digest.add({n: read_rows(segments, n, start, np.empty(size)) for n in names}, hashes)
            start += size

    def _clear_up(self) -> None:
        """After a failure, tasks may be writing segments of which the client knows nothing."""
        if not self._has_ended:
            self._cluster.halt()
            self._change.clear_strays()


class _HashFiles:
    """Puts the rows' hashes where the client can read them, in a group that no commit names."""

    def __init__(self, change: Transaction) -> None:
        self._storage, self._group = change.storage, change.new_segment()
        self._waiting: list[Array] = []
        self._start = self._stop = 0

    def add(self, vectors: Mapping[str, Array], hashes: Array) -> None:
        self._waiting.append(hashes)
        self._stop += len(hashes)
        if self._stop - self._start >= _HASHES_A_FILE:
            self.flush()

    def flush(self) -> None:
        if self._waiting:
            self._storage.write(
                f"{self._group}/{self._start}", [h.tobytes() for h in self._waiting]
            )
        self._waiting, self._start = [], self._stop


def _tally(part: _Part, order: _Order) -> agreement.PartTally:
    options, schema = order.options, order.schema
    with open_part(part.files, schema, options, Budget(options.mem)) as rows:
        rows.reserve("convert this input")
        return agreement.PartTally(rows.tally(), schema.classes, schema.events.values)


def _convert(part: _Part, order: _Order) -> _Written:
    storage, kept = _shared_storage(order), replace(order.kept, class_counts={})
    scratch = order.options.scratch or worker_folder.get()
    options = replace(order.options, dtype=part.dtype, scratch=scratch)
    with ExitStack() as files:
        change = files.enter_context(closing(Transaction.joining(storage, kept.generation)))
        conversion = Conversion(change, options, kept, lambda *_: None, files)
        conversion.new_columns, conversion.siblings = part.new_columns, order.n_parts - 1
        with open_part(part.files, order.schema, options, conversion.budget) as rows:
            reserve(rows, storage)
            taken = conversion.take_in(rows, hashes := _HashFiles(change))
        hashes.flush()
        segments = conversion.write(checks_rounding=False) if taken.n_rows else ()
        found = rows.counts, taken.counter.result(), taken.traits, order.schema
        return _Written(segments, change.hand_over(), *found)


def _shared_storage(order: _Order) -> Storage:
    storage = open_storage(order.address)
    storage.location = order.location
    if METADATA not in storage.children(order.kept.generation):
        raise StoreError(
            f"a worker cannot see {order.location}; the client and all workers need the store at "
            "the same absolute path, or at a URL"
        )
    return storage
