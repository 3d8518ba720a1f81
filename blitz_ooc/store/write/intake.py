"""Reading the input of a conversion, once, into scratch space."""

import hashlib
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Protocol

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.errors import DataError
from blitz_ooc.progress import StageListener
from blitz_ooc.readers.batch import Batch
from blitz_ooc.readers.encoding.levels import NameSink
from blitz_ooc.readers.reader import RowReader
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.mixing import mix
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store.format.labels import LabelCounter
from blitz_ooc.store.format.manifest import MAX_ROWS, MAX_SEGMENTS
from blitz_ooc.store.format.precision import Fidelity, fidelity_of
from blitz_ooc.store.write.runs import SortedRun
from blitz_ooc.store.write.transpose import Transposer
from blitz_ooc.traits import WEIGHT

ROW_BYTES = 64  # For each row of a block: its record, and the counting of its label.

_FLOAT32_OVERFLOW = 2.0**128 - 2.0**103
_FLOAT32_UNDERFLOW = 2.0**-150


class RowSink(Protocol):
    """Takes blocks of rows in order: their vectors by name, and a hash of each row's entries."""

    def add(self, vectors: Mapping[str, Array], hashes: Array) -> None: ...


class ContentHash:
    """A digest of the rows in order, however they were spelled, packed or cut into blocks."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()

    def add(self, vectors: Mapping[str, Array], hashes: Array) -> None:
        weights = vectors.get(WEIGHT.vector, np.ones(len(hashes)))
        others = (vectors[name] for name in sorted(vectors.keys() - {"labels", WEIGHT.vector}))
        records = [vectors["labels"], weights, hashes.view(np.float64), *others]
        self._hash.update(np.column_stack(records).data)

    def result(self) -> str:
        return self._hash.hexdigest()[:32]


class Intake:
    """The input as runs, labels and traits in scratch files."""

    def __init__(self, folder: Path, files: ExitStack, labels: LabelCounter, dtype: str) -> None:
        self._folder, self._files = folder, files
        self.spill, self._vectors = self._new_file(), {"labels": self._new_file()}
        self.counter, self._dtype = labels, dtype
        self.runs: list[SortedRun] = []
        self.n_rows = 0

    @property
    def traits(self) -> list[str]:
        """The vectors that the rows have besides their labels."""
        return list(self._vectors)[1:]

    def read(
        self,
        rows: RowReader,
        sinks: tuple[Transposer, NameSink, RowSink],
        segment_rows: int,
        most_rows: int,
        progress: StageListener,
    ) -> None:
        """Take in all rows. No run crosses a multiple of `segment_rows`."""
        transposer, names, sink = sinks

        def on_read() -> None:
            progress("read", rows.bytes_read, rows.total_bytes)

        for batch, hashes in rows.scan(_hash_rows, on_read, names):
            count = len(hashes)
            if self.n_rows + count > most_rows:
                raise too_many_rows()
            fidelity = self._fidelity(batch)
            start = 0
            while start < count:
                stop = min(count, start + segment_rows - (self.n_rows + start) % segment_rows)
                transposer.add(batch.block, range(start, stop), self.n_rows, fidelity)
                if (self.n_rows + stop) % segment_rows == 0:
                    transposer.end_run()
                start = stop
            sink.add(self._keep_vectors(batch), hashes)
        self.runs = transposer.finish()

    def read_vector(self, first_row: int, name: str, out: Array) -> None:
        """Fill `out` with `labels`, or one of the `traits`."""
        self._vectors[name].read(8 * first_row, out)

    def _new_file(self) -> ScratchFile:
        return self._files.enter_context(closing(ScratchFile(self._folder)))

    def _keep_vectors(self, batch: Batch) -> dict[str, Array]:
        labels = batch.block.labels + 0.0  # −0 is 0.
        traits = {name: batch.traits[name] + 0.0 for name in sorted(batch.traits)}
        vectors = {"labels": labels} | traits
        for name, vector in vectors.items():  # Every batch has the same.
            if name not in self._vectors:
                self._vectors[name] = self._new_file()
            self._vectors[name].write(8 * self.n_rows, vector)
        self.counter.add(labels)
        self.n_rows += len(labels)
        return vectors

    def _fidelity(self, batch: Batch) -> Fidelity:
        block = batch.block
        if self._dtype == "float32" and (entry := _first_beyond_float32(block.values)) >= 0:
            raise DataError(
                f"row {self.n_rows + block.indptr.searchsorted(entry, 'right')}: the value "
                f"{block.values[entry]} of feature {block.ids[entry]} is beyond the range of "
                "float32; leave out --dtype float32"
            )
        return fidelity_of(block.values, batch.fits_float32)


def too_many_rows() -> DataError:
    return DataError(
        f"a store holds at most {MAX_SEGMENTS} segments and {MAX_ROWS} rows; give a "
        "larger --segment-rows or --mem, or run 'blitz-ooc compact' first"
    )


def _hash_rows(block: RowBlock) -> Array:
    hashes = np.empty(len(block.labels), np.uint64)
    _sum_entry_hashes(block.indptr, block.ids, block.values.view(np.uint64), hashes)
    return hashes


@kernel
def _sum_entry_hashes(indptr: Array, ids: Array, value_bits: Array, hashes: Array) -> None:
    for row in range(len(hashes)):
        total = np.uint64(0)
        for entry in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            total += mix(ids[entry] * np.uint64(0x9E3779B97F4A7C15) + value_bits[entry])
        hashes[row] = total


@kernel
def _first_beyond_float32(values: Array) -> int:
    for entry in range(len(values)):
        if not _FLOAT32_UNDERFLOW < abs(values[entry]) < _FLOAT32_OVERFLOW:
            return entry
    return -1
