"""Which files an input names, and which reader each of them needs."""

import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from dataclasses import replace

from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import BatchJob, Reader
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Needs
from blitz_ooc.readers.encoding.layout import CellsJob
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.folders import InputFile, Keys, differing_keys, keys_above
from blitz_ooc.readers.matrices.npz import NpzReader
from blitz_ooc.readers.side_files.vectors import RowNumbers, content_of
from blitz_ooc.readers.tables.delimited import DelimitedReader
from blitz_ooc.readers.tables.parquet import ParquetReader
from blitz_ooc.readers.text.libsvm import LibsvmReader
from blitz_ooc.readers.text.streams import USUAL_WINDOW, Source
from blitz_ooc.readers.tokens import listed
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget

_HEAD_BYTES = 2**16
_TABLE_NAME = re.compile(r"\.[ct]sv(\.\w+)?$", re.IGNORECASE)
_LIBSVM_LINE = re.compile(rb"([-+.\deE]+\s+)?(qid:\S*|\d+:[^\s:]+)(\s|$)|[-+.\d][-+.\deE]*$")
_OTHER_FORMATS = {
    b"\x93NUMPY": "a NumPy array; save it with scipy.sparse.save_npz",
    b"\x89HDF": "an HDF5 file; write it as LIBSVM text, CSV, Parquet or .npz",
    b"ARROW1": "an Arrow file; write it as Parquet",
    b"\xd0\xcf\x11\xe0": "a spreadsheet; save it as CSV",
    b"%%MatrixMarket": "a Matrix Market file; save the matrix with scipy.sparse.save_npz",
    b"\x04\x22\x4d\x18": "compressed with LZ4; unpack it into a pipe",
    b"7z\xbc\xaf": "a 7-Zip archive; unpack it",
}


class FileReader:
    """Reads files one after another. They are all tables, all matrices or all LIBSVM text."""

    def __init__(
        self,
        files: Iterable[InputFile],
        options: ReadOptions,
        schema: Schema,
        budget: Budget,
        open_files: ExitStack,
    ) -> None:
        self._options, self._schema, self._budget = options, schema, budget
        self._kind: str | None = None
        self._keys = {Source(file, options.encoding): keys for file, keys in files}
        self.sources = list(self._keys)
        if sum(source.path == "-" for source in self.sources) > 1:
            raise OptionError("standard input can be read only once; give - once")
        for source in self.sources:
            open_files.callback(source.close)
        self._labels = None
        if options.labels is not None:
            source = open_files.enter_context(closing(Source(options.labels)))
            self._labels = RowNumbers(source, "label")
        # One writer may feed several pipes in turn, so only the first is looked into now.
        later_pipes = [source for source in self.sources if source.size is None][1:]
        self._readers = {s: self._reader_of(s) for s in self.sources if s not in later_pipes}
        needs = [reader.needs for reader in self._readers.values() if reader]
        needs.append(Needs(2 * USUAL_WINDOW if later_pipes else 0))
        self._fixed_bytes = fixed = max(each.fixed_bytes for each in needs)
        self.needs = Needs(
            fixed + (self._labels.buffer_bytes if self._labels else 0),
            max(each.entries for each in needs),
            max(each.fixed_bytes + each.extra_bytes for each in needs) - fixed,
        )
        matrices = [each for each in self._readers.values() if isinstance(each, NpzReader)]
        self.width = max((matrix.width for matrix in matrices), default=None)
        keys = differing_keys(source.path for source in self.sources)
        read = {key for source in self.sources for key in self._keys_of(source)}
        lost = [key for key in keys if key not in read and not schema.is_wanted(key)]
        if self.has_tables and schema.is_open and lost:
            log.warning(
                "the files are partitions by %s, which is only in the names of their folders and "
                "is not read; to train on it, give the folder that holds them all",
                listed(lost),
            )

    @property
    def has_tables(self) -> bool:
        return self._kind == "a table"

    def jobs(self, limits: BatchLimits) -> Iterator[BatchJob | CellsJob | None]:
        buffers = BufferRing(limits)
        for source in self.sources:
            reader = self._readers[source] if source in self._readers else self._reader_of(source)
            if reader is not None:
                unused = max(self._fixed_bytes - reader.needs.fixed_bytes, 0)
                own = replace(limits, extra_bytes=limits.extra_bytes + unused)
                yield from reader.jobs(own, buffers)
        if self._labels is not None and (n_rows := self._labels.taken) < self._labels.length():
            raise DataError(
                f"{self._options.labels}: it has {self._labels.taken} labels, but there are "
                f"{n_rows} rows; give one label a row"
            )

    def _reader_of(self, source: Source) -> Reader | None:
        """Return the reader that a file's first bytes call for, or None if it is empty."""
        head, keys = source.text.peek(_HEAD_BYTES), self._keys_of(source)
        reader: Reader | None = None
        if head.startswith(b"PK\x03\x04"):
            _check_seekable(source, "a .npz file or zip archive")
            reader = NpzReader(source, self._labels, self._options)
            self._check_kind(source, "a .npz matrix")
        elif head.startswith(b"PAR1\x15"):
            _check_seekable(source, "Parquet")
            self._check_kind(source, "a table")
            reader = ParquetReader(source, keys, self._schema, self._options, self._budget)
        elif head.strip() or len(head) == _HEAD_BYTES or source.text.error:
            _check_text(source, head)
            if self._is_table(source, head):
                self._check_kind(source, "a table")
                reader = DelimitedReader(source, keys, self._schema, self._options)
            else:
                self._check_kind(source, "LIBSVM text")
                reader = LibsvmReader(source, self._schema.need_labels, self._options)
        if reader is None:
            source.close()
        else:
            source.rewind()
        return reader

    def _keys_of(self, source: Source) -> Keys:
        """A partition that is given by itself has those keys that are known as columns."""
        above = keys_above(source.path) if self._schema.is_known else {}
        known = {key: value for key, value in above.items() if self._schema.is_wanted(key)}
        return known | self._keys[source]

    def _is_table(self, source: Source, head: bytes) -> bool:
        first = next(filter(None, map(content_of, head.splitlines())), b"")
        options, schema = self._options, self._schema
        if options.separator or not schema.has_header:
            return True
        if _LIBSVM_LINE.match(first) or not (first or options.label_column):
            return False
        if options.label_column or _TABLE_NAME.search(source.inner_name):
            return True
        is_expected = schema.is_known and bool(schema.fields or not schema.is_open)
        names = filter(None, [*schema.fields, schema.label.name])
        return is_expected and (b":" not in first or any(name.encode() in first for name in names))

    def _check_kind(self, source: Source, kind: str) -> None:
        if self._kind not in (None, kind):
            raise DataError(
                f"{source.name} is {kind}, but an earlier input is {self._kind}; their features "
                "cannot be matched, so give inputs of one kind"
            )
        self._kind = kind
        if kind != "a table" and (flag := self._options.table_flag):
            raise OptionError(f"{flag} is for tables, but {source.name} is {kind}")
        if kind != "a table" and self._keys[source]:
            raise DataError(
                f"{source.name} is {kind}, which has no place for "
                f"{listed(list(self._keys[source]))}, the key of its folder; name the files to read"
            )
        if self._labels is not None and kind != "a .npz matrix":
            raise OptionError(f"--labels is for .npz matrices, but {source.name} is {kind}")
        if self._labels is None and kind == "a .npz matrix" and self._schema.need_labels:
            raise OptionError(f"{source.name} is {kind}, which has no labels; give --labels FILE")


def _check_seekable(source: Source, kind: str) -> None:
    if source.size is None or source.window:
        raise DataError(
            f"{source.name}: {kind} cannot be read from a pipe or a compressed file; "
            "save it as a plain file"
        )


def _check_text(source: Source, head: bytes) -> None:
    for start, what in _OTHER_FORMATS.items():
        if head.startswith(start):
            raise DataError(f"{source.name}, line 1: the file is in another format: it is {what}")
    if head[257:263] in (b"ustar\0", b"ustar ") and b"\0" in head[:100]:
        raise DataError(f"{source.name}: the file is a tar archive; unpack it, or pipe 'tar -xO'")
