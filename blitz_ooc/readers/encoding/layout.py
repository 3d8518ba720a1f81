"""Which columns of one table are read, and as what."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Column, Kind
from blitz_ooc.readers.buffers import BatchLimits
from blitz_ooc.readers.cells.block import Cells
from blitz_ooc.readers.cells.decimals import DecimalMark
from blitz_ooc.readers.cells.texts import repeated
from blitz_ooc.readers.tokens import shown
from blitz_ooc.traits import Trait

NO_ID = -1
BYTES_PER_COLUMN = 700  # Its name, its role and its mean, in Python objects.

_BLOCK_CELLS = 2**18  # With the next, this trades calls from Python for a few MB a block.
_BLOCK_BYTES = 2**21


@dataclass(eq=False, slots=True)
class Field:
    """A column as one command knows it, in all its tables. Only a feature's has an `id`."""

    name: str
    kind: Kind
    id: int = NO_ID
    mean: float | None = None
    sample: bytes = b""
    has_missing: bool = False
    is_new: bool = False  # Then this conversion sets its mean.

    @property
    def column(self) -> Column:
        return Column(self.id, self.name, self.kind, self.mean, self.sample, self.has_missing)

    @property
    def awaits_mean(self) -> bool:
        may_have_one = self.kind in (Kind.NUMBER, Kind.TIME, Kind.UNDECIDED)
        return self.is_new and may_have_one and self.mean is None

    @property
    def cell(self) -> str:
        """What an error calls one of its cells."""
        return f"the cell in column {shown(self.name)}" if self.name else "the label"


@dataclass(frozen=True)
class Origin:
    """Where a table comes from: what to call it and its rows, and how it writes numbers."""

    name: str
    unit: str
    mark: DecimalMark

    @classmethod
    def typed(cls, name: str, decimal_mark: str | None) -> "Origin":
        """Return the origin of Parquet or of a data frame."""
        return cls(name, "row", DecimalMark(decimal_mark, ",", name))

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"


@dataclass(frozen=True)
class Roles:
    """What becomes of a table's columns, besides their own features."""

    label: Field
    traits: Mapping[Trait, Field]
    kept: Sequence[int]
    crosses: Sequence[tuple[str, str]]
    ngrams: int


class TableLayout:
    """Column k of a block of `Cells` is `fields[k]`, and stands at `positions[k]` in the table.

    The last columns have no position. They are labels and weights that came beside the table, or
    the `keys` of its folders.
    """

    def __init__(
        self,
        fields: Sequence[Field],
        positions: Sequence[int],
        keys: Sequence[str],
        origin: Origin,
        roles: Roles,
    ) -> None:
        self.fields, self.positions, self._keys, self.origin = fields, positions, keys, origin
        self.label = fields.index(roles.label) if roles.label in fields else None
        self.traits = {
            trait: fields.index(field) for trait, field in roles.traits.items() if field in fields
        }
        # By id, so that a score is the same to the last bit in any order of the columns.
        self.features = [k for k, field in enumerate(fields) if field.id != NO_ID]
        self.features.sort(key=lambda k: fields[k].id)
        self.kept, crosses, ngrams = roles.kept, roles.crosses, roles.ngrams
        slots = {fields[k].name: k for k in self.features}
        # The number of each cross whose columns are both here, and those columns.
        self.crosses = [
            (number, slots[first], slots[second])
            for number, (first, second) in enumerate(crosses)
            if first in slots and second in slots
        ]
        are_text = [Kind.TEXT in (fields[a].kind, fields[b].kind) for _, a, b in self.crosses]
        has_text = any(fields[k].kind == Kind.TEXT for k in self.features)
        # How many entries a word may become.
        self.word_entries = has_text * ngrams * (1 + 2 * sum(are_text))

    def job(self, read: Callable[[], Cells]) -> "CellsJob":
        """Return the job of reading the table's own columns, and adding its keys."""

        def with_keys() -> Cells:
            cells = read()
            return cells.beside([repeated(key, len(cells.lines)) for key in self._keys])

        return CellsJob(self, with_keys)

    def jobs_of(self, cells: Cells, limits: BatchLimits) -> Iterator["CellsJob"]:
        """Yield a job for cells that have been read, or several if they have too many words."""
        if not self.word_entries or len(cells.text) <= self.block_bytes(limits):
            yield self.job(lambda: cells)
            return
        sizes = np.diff(cells.spans).sum(axis=(1, 2)).cumsum() // self.block_bytes(limits)
        for rows in np.split(np.arange(len(sizes)), np.flatnonzero(np.diff(sizes)) + 1):
            yield self.job(partial(Cells.of, cells.lines[rows], cells.take(rows).columns))

    def of_kinds(self, *kinds: Kind) -> Array:
        """Return the columns of features that are of these kinds."""
        return np.array([k for k in self.features if self.fields[k].kind in kinds], np.int64)

    def block_rows(self, limits: BatchLimits, entries: float = 0, text: float = 0) -> int:
        """Return how many rows make a block, if each has so many entries of vectors, and bytes."""
        cells = (len(self.fields) + entries) + len(self.crosses) * (2 + 2 * entries)
        rows = min(limits.entries, _BLOCK_CELLS) / max(cells, 1)
        return max(1, int(min(rows, limits.rows, self.block_bytes(limits) / max(text, 1))))

    def block_bytes(self, limits: BatchLimits) -> int:
        """Return how much text makes a block. A word takes two bytes at the least."""
        return min(
            _BLOCK_BYTES, limits.entries // self.word_entries if self.word_entries else 2**62
        )


@dataclass(frozen=True)
class CellsJob:
    """The part of reading a block of a table that can run on any thread."""

    layout: TableLayout
    read: Callable[[], Cells]
