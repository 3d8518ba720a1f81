"""Some rows of a table, as every reader of tables gives them: cut into cells, and no more."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.buffers import padded
from blitz_ooc.readers.cells.texts import Texts, joined

# What a cell holds. A numeral has digits, and may be a number in some other convention.
MISSING, NUMBER, TIME, VECTOR, TRUTH, NUMERAL, TEXT = range(7)

NANOSECONDS_A_DAY = 86_400 * 10**9
_EXACT_INTEGERS = 2**53
# How tools write one typed cell: 1 or 1.0; true, True or TRUE; a date, or its midnight.
_WAYS = (str, "{}.0".format, str.title, lambda text: text.upper(), "{} 00:00:00".format)


@dataclass(frozen=True)
class Typed:
    """A column that its format holds as numbers, truths or times (in days). NaN is missing."""

    values: Array
    holds: int = NUMBER

    def spelled(self, are_known: Callable[[Texts], Array] | None = None) -> Texts:
        """Return the cells as a text table has them. Of several ways, prefer one that is known."""
        distinct, inverse = np.unique(self.values, return_inverse=True)
        texts = [spelled(value, self.holds) for value in distinct.tolist()]
        if are_known is None:
            return Texts.of(texts).take(inverse)
        ways = Texts.of(way(text) if text else "" for text in texts for way in _WAYS)
        chosen = are_known(ways).reshape(-1, len(_WAYS)).argmax(axis=1)
        return ways.take((len(_WAYS) * np.arange(len(texts)) + chosen)[inverse])


@dataclass(frozen=True)
class Vectors:
    """A column of vectors, as the rows of a CSR matrix. Values are finite and not zero."""

    indptr: Array
    indices: Array
    values: Array
    is_missing: Array  # For each row: it is a null, or has one.

    @classmethod
    def of(cls, lengths: Array, indices: Array | None, values: Array, is_null: Array) -> Self:
        """Take all entries, with NaN for a null. Without `indices`, each row counts from 0."""
        rows = np.repeat(np.arange(len(lengths)), lengths)
        if indices is None:
            indices = np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows]
        is_missing = is_null.copy()
        is_missing[rows[np.isnan(values)]] = True
        kept = np.flatnonzero((np.abs(values) > 0) & ~is_null[rows])
        indptr = rows[kept].searchsorted(np.arange(len(lengths) + 1))
        return cls(indptr, indices[kept].astype(np.uint64), values[kept], is_missing)

    @classmethod
    def of_spark(
        cls, lengths: Array, n_indices: Array, indices: Array, values: Array, is_null: Array
    ) -> Self:
        """As `of`, where only the rows that are sparse have indices, which must ascend."""
        is_sparse = np.repeat(n_indices > 0, lengths)
        firsts = np.repeat(lengths.cumsum() - lengths, lengths)
        every = np.arange(len(values)) - firsts
        if ((n_indices > 0) & (n_indices != lengths)).any() or not (indices >= 0).all():
            raise ValueError("a sparse vector does not have an index for each value")
        every[is_sparse] = indices
        if ((np.diff(every) <= 0) & (np.diff(firsts) == 0)).any():
            raise ValueError("the indices of a sparse vector do not ascend")
        return cls.of(lengths, every, values, is_null)

    def take(self, rows: Array) -> "Vectors":
        lengths = np.diff(self.indptr)[rows]
        indptr = np.append(0, lengths.cumsum())
        kept = np.repeat(self.indptr[rows] - indptr[:-1], lengths) + np.arange(indptr[-1])
        return Vectors(indptr, self.indices[kept], self.values[kept], self.is_missing[rows])


ColumnCells: TypeAlias = Texts | Typed | Vectors


@dataclass(frozen=True)
class Cells:
    """Column k of the block is column `index[k]` of `spans`, or of `numbers` if it is typed.

    Every text is trimmed, and is followed in `text` by a byte that no number goes on with.
    """

    lines: Array  # For each row, the number by which an error names it.
    holds: Array  # For each column: TEXT, or what its typed cells hold.
    index: Array
    text: Array
    spans: Array  # Rows × columns × 2.
    numbers: Array  # Rows × columns. A vector stands here as 0, or as NaN if it is missing.
    vectors: tuple[Vectors, ...] = ()  # In the order of their columns.
    # The rows that could not be cut into cells, and are not here; and why, for the first few.
    broken_lines: Array = field(default_factory=partial(np.empty, 0, np.int64))
    causes: tuple[str, ...] = ()

    @classmethod
    def of_text(cls, lines: Array, text: Array, spans: Array) -> Self:
        width = spans.shape[1]
        holds, numbers = np.full(width, TEXT, np.uint8), np.empty((len(lines), 0))
        return cls(lines, holds, np.arange(width), text, spans, numbers)

    @classmethod
    def of_numbers(cls, lines: Array, numbers: Array, holds: Array) -> Self:
        spans = np.empty((len(lines), 0, 2), np.int32)
        return cls(lines, holds, np.arange(len(holds)), padded(0), spans, numbers)

    @classmethod
    def of(cls, lines: Array, columns: Sequence[ColumnCells]) -> Self:
        texts = [each for each in columns if isinstance(each, Texts)]
        typed = [_as_typed(each) for each in columns if not isinstance(each, Texts)]
        is_text = np.array([isinstance(each, Texts) for each in columns], bool)
        holds = np.full(len(columns), TEXT, np.uint8)
        holds[~is_text] = [each.holds for each in typed]
        index = np.where(is_text, is_text.cumsum(), (~is_text).cumsum()) - 1
        numbers = np.array([each.values for each in typed], np.float64)
        numbers = np.ascontiguousarray(numbers.reshape(len(typed), len(lines)).T)
        vectors = tuple(each for each in columns if isinstance(each, Vectors))
        return cls(lines, holds, index, *_side_by_side(texts, len(lines)), numbers, vectors)

    @property
    def columns(self) -> list[ColumnCells]:
        return [self.column(k) for k in range(len(self.holds))]

    def column(self, k: int) -> ColumnCells:
        if self.holds[k] == TEXT:
            return Texts(self.text, np.ascontiguousarray(self.spans[:, self.index[k]]))
        if self.holds[k] == VECTOR:
            return self.vectors[np.count_nonzero(self.holds[:k] == VECTOR)]
        return Typed(self.numbers[:, self.index[k]], int(self.holds[k]))

    def texts(self, columns: Array) -> Texts:
        """Return the cells of some columns of text, row after row."""
        if np.array_equal(self.index[columns], np.arange(self.spans.shape[1])):
            return Texts(self.text, self.spans.reshape(-1, 2))
        pairs = self.spans.view(np.int64)[:, :, 0].take(self.index[columns], axis=1)
        return Texts(self.text, pairs.view(np.int32).reshape(-1, 2))

    def cell(self, row: int, k: int) -> bytes:
        if self.holds[k] != TEXT:
            return spelled(self.numbers.item(row, self.index[k]), self.holds[k]).encode()
        return self.text[slice(*self.spans[row, self.index[k]])].tobytes()

    def take(self, rows: Array) -> "Cells":
        vectors = tuple(each.take(rows) for each in self.vectors)
        arrays = {name: getattr(self, name)[rows] for name in ("lines", "spans", "numbers")}
        return replace(self, vectors=vectors, **arrays)

    def beside(self, columns: Sequence[ColumnCells]) -> "Cells":
        """Return the block with more columns at its end."""
        if not columns:
            return self
        wider = Cells.of(self.lines, [*self.columns, *columns])
        return replace(wider, broken_lines=self.broken_lines, causes=self.causes)


def spell(column: ColumnCells) -> Texts:
    return column if isinstance(column, Texts) else _as_typed(column).spelled()


def integers(values: Array, is_null: Array | None = None) -> Texts | Typed:
    """Return a column of integers. Those that a float would round may be levels, so are text."""
    is_null = np.zeros(len(values), bool) if is_null is None else is_null
    if max(-int(values.min(initial=0)), int(values.max(initial=0))) <= _EXACT_INTEGERS:
        return Typed(np.where(is_null, np.nan, values))
    return Texts.of(np.where(is_null, b"", values.astype("S20")).tolist())


def times(values: Array) -> Typed:
    """Return NumPy's times or durations in days, rounded as those read from text are."""
    days = values.astype(f"{values.dtype.kind}8[D]")
    within = (values - days).astype("m8[ns]").view(np.int64) / NANOSECONDS_A_DAY
    numbers = np.where(np.isnat(values), np.nan, days.view(np.int64) + within)
    return Typed(numbers, TIME if values.dtype.kind == "M" else NUMBER)


def _as_typed(column: Typed | Vectors) -> Typed:
    if isinstance(column, Typed):
        return column
    values = np.where(column.is_missing, np.nan, 0.0)
    overflows = column.indptr.searchsorted(np.flatnonzero(np.isinf(column.values)), "right") - 1
    values[overflows] = np.inf
    return Typed(values, VECTOR)


def _side_by_side(columns: Sequence[Texts], n_rows: int) -> tuple[Array, Array]:
    """Return one text for all the cells, with a line end after each, and their spans by row."""
    ended = [joined([each.trimmed(), "\n"]) for each in columns]
    sizes = np.cumsum([0, *(len(each.data) for each in ended)])
    text, spans = padded(int(sizes[-1])), np.empty((n_rows, len(columns), 2), np.int32)
    for k, each in enumerate(ended):
        text[sizes[k] : sizes[k + 1]] = each.data
        spans[:, k, 0] = each.spans[:, 0] + np.int32(sizes[k])
        spans[:, k, 1] = each.spans[:, 1] + np.int32(sizes[k] - 1)
    return text, spans


def spelled(value: float, holds: int, is_exact: bool = False) -> str:
    """Return a typed cell as text. Unless it `is_exact`, a float32 is printed as one."""
    if np.isnan(value):
        return ""
    if holds == VECTOR:
        return "[...]" if value == 0 else "[inf]"
    if holds == TRUTH:
        return "true" if value else "false"
    if holds == TIME:
        text = str(np.datetime64(round(value * 86_400_000), "ms"))
        return text.removesuffix(".000").removesuffix("T00:00:00").replace("T", " ")
    if value.is_integer() and abs(value) <= _EXACT_INTEGERS:
        return str(int(value))
    with np.errstate(over="ignore"):
        single = np.float32(value)
    return str(single) if float(single) == value and not is_exact else repr(value)
