"""The rows of any input, in blocks, on several threads and within a budget."""

import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from blitz_ooc.arrays import Result, RowBlock
from blitz_ooc.encoding import Encoding
from blitz_ooc.errors import BlitzError, DataError, OptionError
from blitz_ooc.frames import Frame
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import REPORTED_ROWS, Batch, BatchJob
from blitz_ooc.readers.buffers import RowTooLongError, Sizing
from blitz_ooc.readers.encoding.encoder import Encoder
from blitz_ooc.readers.encoding.layout import CellsJob
from blitz_ooc.readers.encoding.levels import NameSink
from blitz_ooc.readers.encoding.means import Means
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.folders import InputFile, files_of
from blitz_ooc.readers.formats import FileReader
from blitz_ooc.readers.matrices.objects import ObjectReader, not_data
from blitz_ooc.readers.side_files.traits import SideTraits
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.traits import EventValue


@contextmanager
def open_rows(
    inputs: Any,
    options: ReadOptions,
    budget: Budget,
    *,
    need_labels: bool = True,
    known: Encoding | None = None,
    is_frozen: bool = False,
    events: Sequence[EventValue] = (),
) -> Iterator["RowReader"]:
    """Open paths, `(X, y)`, `(X, y, weights)` or an iterable of such blocks, to be read once.

    Only the first bytes of each file are looked at, and nothing is taken from `budget` yet.
    `known` matches a table's columns by name. If that `is_frozen`, as a model's is, then no other
    column is read. A row's event comes as the place of its value, which is among `events` or new.
    """
    with ExitStack() as open_files:
        schema = Schema(options, known, is_frozen, need_labels, events)
        reader = _reader_of(inputs, options, schema, budget, open_files)
        if reader.has_tables and schema.is_open:
            schema.check_flags()
        beside = SideTraits(options, schema.events, open_files)
        yield RowReader(reader, beside, schema, options, budget, open_files)


@contextmanager
def open_part(
    files: Sequence[InputFile], schema: Schema, options: ReadOptions, budget: Budget
) -> Iterator["RowReader"]:
    """Open some files of an input that is open in another process, with a copy of its schema."""
    with ExitStack() as open_files:
        reader = FileReader(files, options, schema, budget, open_files)
        beside = SideTraits(options, schema.events, open_files)
        rows = RowReader(reader, beside, schema, options, budget, open_files)
        rows.is_part = True
        yield rows


def _reader_of(
    inputs: Any, options: ReadOptions, schema: Schema, budget: Budget, open_files: ExitStack
) -> FileReader | ObjectReader:
    if isinstance(inputs, str | os.PathLike) or Frame.of(inputs):
        inputs = [inputs]
    if not isinstance(inputs, Iterable) or hasattr(inputs, "shape") or hasattr(inputs, "read"):
        raise not_data(inputs)
    items = iter(inputs)
    start = list(itertools.islice(items, 1))
    if start and isinstance(start[0], str | os.PathLike):
        paths = [*start, *items]
        for path in paths:
            if not isinstance(path, str | os.PathLike):
                raise not_data(path)
        return FileReader(
            (each for path in paths for each in files_of(path)), options, schema, budget, open_files
        )
    if options.labels is not None:
        raise OptionError("--labels is for files; give the labels as (X, y)")
    # In a list of two frames, the second is y unless the labels are a column.
    are_frames = (
        isinstance(inputs, list)
        and all(map(Frame.of, inputs))
        and (len(inputs) not in (2, 3) or options.label_column is not None)
    )
    if start and isinstance(inputs, tuple | list) and not (are_frames or _is_block(start[0])):
        return ObjectReader([inputs], options, schema)
    return ObjectReader(itertools.chain(iter(start), items), options, schema)


def _is_block(item: Any) -> bool:
    """Tell a block `(X, y)` from an X that is written as nested lists."""
    if not isinstance(item, tuple | list) or not item:
        return False
    first = item[0]
    if isinstance(first, tuple | list):
        return bool(first) and isinstance(first[0], tuple | list | np.ndarray)
    return len(getattr(first, "shape", ())) == 2


class RowReader:
    """An open input. First `reserve` its memory, and then `scan` it, once."""

    def __init__(
        self,
        reader: FileReader | ObjectReader,
        beside: SideTraits,
        schema: Schema,
        options: ReadOptions,
        budget: Budget,
        open_files: ExitStack,
    ) -> None:
        self._reader, self._budget, self._open_files = reader, budget, open_files
        self._sources = reader.sources if isinstance(reader, FileReader) else []
        self._beside, self.schema, self._options = beside, schema, options
        sizes = [source.size for source in self._sources if source.size is not None]
        # What `bytes_read` will come to, if that is known.
        self.total_bytes = sum(sizes) if sizes and len(sizes) == len(self._sources) else None
        self.is_part = False  # If so, it is for the whole input to `finish`.
        self._first_skipped = ""
        self.n_rows = self.n_skipped = 0

    @property
    def bytes_read(self) -> int:
        """The bytes read so far, of the files as they are stored."""
        return sum(source.bytes_read for source in self._sources)

    @property
    def has_tables(self) -> bool:
        return self._reader.has_tables

    @property
    def encoding(self) -> Encoding | None:
        """How cells became features, if the input is tables. It is whole once they are read."""
        return self.schema.encoding if self._reader.has_tables else None

    @property
    def trait_vectors(self) -> set[str]:
        """The vectors that the options or the encoding give the rows, such as `offsets`."""
        return self._beside.vectors | (self.schema.trait_vectors if self.has_tables else set())

    @property
    def event_values(self) -> tuple[EventValue, ...]:
        """What the places of the events so far stand for."""
        return tuple(self.schema.events.values)

    @property
    def width(self) -> int | None:
        """The most columns seen, if the input is matrices or data frames."""
        return self._reader.width

    def reserve(self, purpose: str, *, also: int = 0, row_bytes: int = 0) -> None:
        """Take from the budget the least that reading needs, plus `also`, then a share for speed.

        `row_bytes` is what the work of `scan` takes for each row of a block.
        """
        also += self._beside.buffer_bytes
        threads = self._options.threads or default_threads()
        self._sizing = Sizing(self._reader.needs, row_bytes, threads, self._budget)
        self._limits = self._sizing.reserve(also, purpose)

    def scan(
        self,
        work: Callable[[RowBlock], Result],
        on_read: Callable[[], None] = lambda: None,
        names: NameSink | None = None,
    ) -> Generator[tuple[Batch, Result], None, None]:
        """Yield every batch with `work(batch.block)`, in order.

        `work` runs on the parser's threads, ahead of the consumer. A batch's arrays are reused
        once the next is asked for. `on_read` is called whenever `bytes_read` may have grown, and
        `names` gets those of a table's hashed features.
        """

        def run(batch: Batch) -> tuple[Batch, list[Result]]:
            return batch, [work(batch.block)] if len(batch.block.labels) else []

        encoder = Encoder(self.schema, self._options, self._limits, names, run)
        outcomes = encoder.outcomes(self._jobs(), on_read)
        self._open_files.callback(outcomes.close)
        try:
            for batch, results in outcomes:
                batch = self._with_side_traits(batch)
                self._count(batch)
                for result in results:
                    yield batch, result
                    on_read()
        except RowTooLongError as error:
            raise self._sizing.refusal(error) from None
        if not self.is_part:
            self.finish()

    def decide_kinds(self) -> None:
        """In place of `scan`, read only as far as the kinds of the columns depend on."""
        self._without_rows(Encoder.decide_kinds)

    def tally(self) -> Means:
        """In place of `scan`, only add up the numbers and note the labels and the events."""
        return self._without_rows(Encoder.tally)

    def count_in(self, n_rows: int, n_skipped: int, first_skipped: str) -> None:
        """Add the `counts` of a part."""
        self.n_rows, self.n_skipped = self.n_rows + n_rows, self.n_skipped + n_skipped
        self._first_skipped = self._first_skipped or first_skipped

    @property
    def counts(self) -> tuple[int, int, str]:
        return self.n_rows, self.n_skipped, self._first_skipped

    def _without_rows(self, read: Callable[[Encoder[Batch], Any], Result]) -> Result:
        encoder = Encoder(self.schema, self._options, self._limits, None, lambda batch: batch)
        try:
            return read(encoder, self._jobs())
        except RowTooLongError as error:
            raise self._sizing.refusal(error) from None

    def _jobs(self) -> Iterator[BatchJob | CellsJob | None]:
        """Yield the reader's jobs. Its error waits behind them, so that the first one is told."""
        try:
            yield from self._reader.jobs(self._limits)
        except (BlitzError, RowTooLongError) as error:
            yield partial(_fail, error)

    def _with_side_traits(self, batch: Batch) -> Batch:
        for vector in self._beside.vectors & batch.traits.keys():
            raise OptionError(f"give the {vector} with the rows or by --{vector}, not both ways")
        skipped = batch.bad.positions
        traits = self._beside.take(len(batch.block.labels) + len(skipped), skipped)
        return replace(batch, traits=batch.traits | traits)

    def _count(self, batch: Batch) -> None:
        for message in batch.bad.messages[: max(REPORTED_ROWS - self.n_skipped, 0)]:
            log.warning("skipped %s", message)
            self._first_skipped = self._first_skipped or message
        self.n_rows += len(batch.block.labels)
        self.n_skipped += len(batch.bad.positions)

    def finish(self) -> None:
        """Refuse an input without rows, and say how many were skipped."""
        seen = self.n_rows + self.n_skipped
        if self.n_rows == 0:
            names = ", ".join(source.name for source in self._sources[:3]) or "the data"
            names += " and the others" if len(self._sources) > 3 else ""
            if self.n_skipped:
                raise DataError(f"no rows are left, as all {seen} are bad: {self._first_skipped}")
            raise DataError(f"{names}: there are no rows; check the step that wrote the input")
        self._beside.finish(seen)
        if self.n_skipped:
            plural = "s" if self.n_skipped > 1 else ""
            log.warning("skipped %d bad row%s of %d", self.n_skipped, plural, seen)


def _fail(error: Exception) -> NoReturn:
    raise error
