"""The row-ordered, shuffled copy of a column source: in memory if it fits, else in scratch."""

import errno
import tempfile
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.columns import ColumnBlock, ColumnSource, Shape, SparseBlock
from blitz_ooc.columns.filed import FiledBlock
from blitz_ooc.fitting.job import Job
from blitz_ooc.rows.base import Rows
from blitz_ooc.rows.centres import centred
from blitz_ooc.runtime.files import write_atomically
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.runtime.threads import Team, ordered_map
from blitz_ooc.streaming.by_rows.file import RowFile, name_of
from blitz_ooc.streaming.by_rows.transpose import RowSorter, allocate, entry_bytes, ranges

_IN_FLIGHT = 3  # Chunks: one in use, and two read ahead.
_CHUNK_ENTRIES = 2**19
_CHUNKS_IN_ROOM = 24  # Chunks shrink with the budget, which leaves most of it to a working set.
_LEAST_ROOM = 2**20  # Non-zeros, or an eighth of them all if that is less.
_RUN_ENTRIES = 2**23  # Longer runs sort no faster.
_LEAST_RUN = 2**18
_ROW_BYTES = 24  # `order`, `indptr` and the ids of a block.
_SORT_THREADS = 4
_SORT_ROW_BYTES = 40
_STATISTICS_BYTES = 96  # For each column of a block that is being described.


@dataclass(frozen=True)
class CopySettings:
    """What a copy may use. With `keep` it stays in `folder` for later runs."""

    budget: Budget
    threads: int
    folder: Path
    keep: bool = False
    seed: int = 0
    resident_entries: int | None = None  # A cap beside the budget's.

    @classmethod
    def of(cls, job: Job, seed: int) -> Self:
        """Return a job's settings."""
        return cls(job.budget, job.threads, job.scratch, job.keeps_scratch, seed, job.resident_cap)


class RowCopy:
    """The rows of a source, shuffled: place k holds the source's row `order[k]`.

    `whole` has every row if they all fit in memory. If not, `room` more non-zeros would.
    """

    def __init__(
        self, source: ColumnSource, settings: CopySettings, files: ExitStack, centre: Rows | None
    ) -> None:
        self.shape, self._centre = source.shape, centre
        self.ids = np.empty(self.shape.n_columns, np.uint64)
        self.order = np.random.default_rng(settings.seed).permutation(self.shape.n_rows)
        self.indptr = np.zeros(0, np.int64)
        self.whole: SparseBlock | None = None
        self.room = 0
        self.passes = 0  # Over the source or the copy.
        self._read_before, self._read_here = source.bytes_read, 0
        self._source, self._settings, self._files = source, settings, files
        self._file: RowFile | None = None
        self._buffers: list[tuple[Array, Array]] = []

    def scan(
        self, work: Callable[[SparseBlock], Result]
    ) -> Generator[tuple[SparseBlock, Result], None, None]:
        """Yield consecutive blocks of rows with `work(block)`, which runs ahead on other threads.

        A block's arrays are reused once the next is asked for.
        """

        def load(task: tuple[int, tuple[int, int]]) -> tuple[SparseBlock, Result]:
            number, (first, stop) = task
            start, end = int(self.indptr[first]), int(self.indptr[stop])
            if self.whole is not None:
                indices, data = self.whole.indices[start:end], self.whole.data[start:end]
            else:
                assert self._file is not None
                indices, data = (part[: end - start] for part in self._buffers[number % _IN_FLIGHT])
                self._file.read_entries(start, indices, data)
            block = SparseBlock(
                np.arange(first, stop), self.indptr[first : stop + 1] - start, indices, data
            )
            return block, work(block)

        tasks = enumerate(ranges(self.indptr, self.chunk_entries))
        yield from ordered_map(load, tasks, min(self._settings.threads, _IN_FLIGHT), _IN_FLIGHT)
        self.passes += 1
        self.count_read(0 if self.whole else int(self.indptr[-1]))

    def filed(self, staging: tuple[Array, Array]) -> FiledBlock:
        """Return all rows as they lie in the file, to be read in any order through `staging`."""
        assert self._file is not None
        rows, sizes = np.arange(self.shape.n_rows), np.diff(self.indptr)
        return FiledBlock(rows, self.indptr[:-1], sizes, self._file.sections, staging)

    def count_read(self, entries: int) -> None:
        """Note that so many non-zeros were read from the file."""
        self._read_here += entries * entry_bytes(self.shape)

    @property
    def bytes_read(self) -> int:
        """The bytes fetched from the source and from the copy."""
        return self._source.bytes_read - self._read_before + self._read_here

    @property
    def chunk_entries(self) -> int:
        """The most non-zeros in a block of `scan`."""
        return len(self._buffers[0][0]) if self._buffers else max(_CHUNK_ENTRIES, self._longest)

    @property
    def _longest(self) -> int:
        return int(np.diff(self.indptr).max())

    def _fill(self, visit: Callable[[SparseBlock, slice], None], sort_bytes: int) -> None:
        """Scan the source once, and transpose it unless a sound copy was kept."""
        settings, shape = self._settings, self.shape
        kept = None
        if settings.keep:
            is_centred = self._centre is not None
            kept = settings.folder / name_of(self._source, settings.seed, is_centred)
        if kept is not None and self._adopt(kept):
            self._scan_source(visit, lambda _: None)
            return
        entries = sort_bytes // _sort_entry_bytes(shape)
        if entries < shape.nnz or shape.nnz > self.room:
            entries = min(entries, max(_RUN_ENTRIES, 8 * shape.n_rows))
        entries = min(entries, shape.nnz)
        with ExitStack() as spills:
            team = Team(min(settings.threads, _SORT_THREADS))

            def open_spill() -> ScratchFile:
                return spills.enter_context(closing(ScratchFile(settings.folder)))

            sorter = RowSorter(shape, self.order, entries, open_spill, team)
            self._scan_source(visit, sorter.add)
            whole = sorter.finish()
            self.indptr = sorter.indptr
            pieces = [whole] if whole else sorter.merge(max(entries, self._longest))
            if whole and shape.nnz <= self.room:
                self.whole = SparseBlock(np.arange(shape.n_rows), self.indptr, *whole)
            if kept is not None:
                kept.parent.mkdir(parents=True, exist_ok=True)
                with write_atomically(kept) as file:
                    RowFile(file, shape).write(self.order, self.indptr, pieces, is_kept=True)
                    self._file = RowFile(
                        self._files.enter_context(Path(file.name).open("rb")), shape
                    )
            elif self.whole is None:
                settings.folder.mkdir(parents=True, exist_ok=True)
                nameless = tempfile.TemporaryFile(dir=settings.folder)  # noqa: SIM115
                self._file = RowFile(self._files.enter_context(nameless), shape)
                self._file.write(self.order, self.indptr, pieces, is_kept=False)

    def _adopt(self, path: Path) -> bool:
        if not path.is_file():
            return False
        file = RowFile(self._files.enter_context(path.open("rb")), self.shape)
        if not file.is_intact():
            log.warning("the row-ordered copy %s is damaged; building it again", path)
            return False
        log.info("using the row-ordered copy %s", path)
        self._file, (self.order, self.indptr) = file, file.read_rows()
        return True

    def _scan_source(
        self, visit: Callable[[SparseBlock, slice], None], add: Callable[[SparseBlock], None]
    ) -> None:
        def work(block: ColumnBlock) -> SparseBlock:
            return (block if self._centre is None else centred(block, self._centre)).as_sparse()

        first = 0
        with closing(self._source.scan(work, self._settings.threads)) as blocks:
            for block in (block for _, block in blocks if len(block.ids)):
                columns = slice(first, first + len(block.ids))
                self.ids[columns] = block.ids
                visit(block, columns)
                add(block)
                first = columns.stop
        self.ids = self.ids[:first]  # A matrix's shape is only an upper bound.
        self.passes += 1

    def _settle(self) -> None:
        """Load every row if there is room; if not, make the buffers of a scan."""
        shape = self.shape
        if shape.nnz > self.room:
            entries = max(min(self.room // _CHUNKS_IN_ROOM, _CHUNK_ENTRIES), self._longest)
            lack = max((_IN_FLIGHT + 2) * entries - self.room, 0)
            if self._settings.resident_entries is None:
                self._settings.budget.reserve(lack * entry_bytes(shape), "hold the longest row")
            self._buffers = [allocate(shape, entries) for _ in range(_IN_FLIGHT)]
            self.room += lack - _IN_FLIGHT * entries
        elif self.whole is None:
            assert self._file is not None
            entries_of_all = allocate(shape, int(self.indptr[-1]))
            self._file.read_entries(0, *entries_of_all)
            self.whole = SparseBlock(np.arange(shape.n_rows), self.indptr, *entries_of_all)


def least_bytes(source: ColumnSource, threads: int, held: int, later: int) -> int:
    """Return the least that `open_copy` needs of the budget."""
    shape, scan = source.shape, source.scan_cost(threads)
    run = max(shape.longest_column, min(shape.nnz, _LEAST_RUN))
    sorting = _sort_overhead(source, threads) + run * _sort_entry_bytes(shape)
    streaming = later + _least_room(shape) * entry_bytes(shape)
    fixed = held + scan.buffer_bytes + _ROW_BYTES * shape.n_rows + 8 * shape.n_columns
    return fixed + max(sorting, streaming)


@contextmanager
def open_copy(
    source: ColumnSource,
    settings: CopySettings,
    visit: Callable[[SparseBlock, slice], None],
    held: int,
    later: int,
    centre: Rows | None = None,
) -> Iterator[RowCopy]:
    """Build the copy in one scan of `source`, with all that is left of the budget.

    `visit` sees each block of columns, with their places among all. The caller needs `held`
    bytes throughout, and `later` more once the copy is built. Columns are centred if the
    rows to `centre` them over are given.
    """
    budget, shape = settings.budget, source.shape
    with budget.phase(), ExitStack() as files:
        least = least_bytes(source, settings.threads, held, later)
        budget.reserve(least, "read this data by rows")
        spare = least + budget.share(1.0) - held - source.scan_cost(settings.threads).buffer_bytes
        spare -= _ROW_BYTES * shape.n_rows + 8 * shape.n_columns
        copy = RowCopy(source, settings, files, centre)
        copy.room = (spare - later) // entry_bytes(shape)
        if settings.resident_entries is not None:
            copy.room = min(copy.room, settings.resident_entries)
        try:
            copy._fill(visit, spare - _sort_overhead(source, settings.threads))
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            reason = f"{error.strerror} for the row-ordered copy; give --scratch a larger disk"
            raise OSError(error.errno, reason, str(settings.folder)) from error
        copy._settle()
        yield copy


def _least_room(shape: Shape) -> int:
    # A row's length is known only after the scan. This covers all but the very longest.
    long_rows = (_IN_FLIGHT + 2) * min(shape.n_columns, _LEAST_ROOM // 4)
    return min(shape.nnz, max(min(shape.nnz // 8, _LEAST_ROOM), long_rows))


def _sort_entry_bytes(shape: Shape) -> int:
    return entry_bytes(shape) + max(shape.entry_bytes, entry_bytes(shape))


def _sort_overhead(source: ColumnSource, threads: int) -> int:
    shape = source.shape
    described = _STATISTICS_BYTES * source.scan_cost(threads).block_columns
    return _SORT_ROW_BYTES * shape.n_rows + 8 * shape.n_columns + described
