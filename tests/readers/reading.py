"""Reading a whole input into plain lists, which tests compare with what they wrote."""

from dataclasses import dataclass

import numpy as np

from blitz_ooc.encoding import Encoding
from blitz_ooc.options import ConvertOptions
from blitz_ooc.readers.reader import RowReader, open_rows
from blitz_ooc.runtime.memory import MB, RUNTIME_BYTES, Budget

MODEST = RUNTIME_BYTES + 70 * MB


@dataclass(frozen=True)
class Read:
    rows: list  # Of (label, {id: value}); a missing label is None.
    traits: dict
    fits_float32: bool
    n_blocks: int
    reader: RowReader
    hashed_names: dict

    @property
    def weights(self):
        return self.traits.get("weights", [])

    @property
    def column_names(self):
        encoding = self.reader.encoding
        return encoding and {column.id: column.name for column in encoding.columns}

    @property
    def named_rows(self):
        names = self.column_names | self.hashed_names
        return [(label, {names[j]: value for j, value in row.items()}) for label, row in self.rows]


class NameDict:
    cache_bytes = 0

    def __init__(self):
        self.found = {}

    def add(self, ids, owners, names):
        self.found.update(zip(ids.tolist(), names.decoded(), strict=True))


def read(inputs, *, need_labels=True, known=None, frozen=None, mem=MODEST, **options):
    """`known` are a store's columns, and `frozen` a model's: an encoding, or ids by name."""
    is_frozen, known = frozen is not None, known if frozen is None else frozen
    known = Encoding.of_numbers(known) if isinstance(known, dict) else known
    options = ConvertOptions(**{"threads": 1} | options)
    found, traits, fits, names = [], {}, [], NameDict()
    with open_rows(
        inputs,
        options,
        Budget(mem),
        need_labels=need_labels,
        known=known,
        is_frozen=is_frozen,
    ) as reader:
        reader.reserve("read this input")
        for batch, _ in reader.scan(lambda block: None, names=names):
            block = batch.block
            ids, values, ends = block.ids.tolist(), block.values.tolist(), block.indptr.tolist()
            for label, start, stop in zip(block.labels.tolist(), ends, ends[1:], strict=False):
                row = dict(zip(ids[start:stop], values[start:stop], strict=True))
                assert len(row) == stop - start
                found.append((None if np.isnan(label) else label, row))
            for name, vector in batch.traits.items():
                traits.setdefault(name, []).extend(vector.tolist())
            fits.append(batch.fits_float32)
    return Read(found, traits, all(fits), len(fits), reader, names.found)


def read_table(inputs, **keywords):
    return read(inputs, **{"label_column": "y", "mem": "400MB"} | keywords)


def rows_of(X, y):
    """Return what `read` should, for a matrix."""
    rows = [(float(label), {}) for label in y]
    entries = X.tocsr().tocoo() if hasattr(X, "tocsr") else None
    where = (entries.row, entries.col) if entries is not None else np.nonzero(X)
    values = entries.data if entries is not None else X[where]
    for i, j, value in zip(where[0].tolist(), where[1].tolist(), values.tolist(), strict=True):
        if value:
            rows[i][1][j] = float(value)
    return rows
