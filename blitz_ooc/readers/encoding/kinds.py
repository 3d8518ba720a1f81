"""Inferring the kind of each column from its first cells."""

import re
from collections.abc import Iterable, Mapping

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Encoding, Kind
from blitz_ooc.errors import DataError
from blitz_ooc.readers.cells.block import MISSING, NUMBER, NUMERAL, TEXT, TIME, VECTOR, Cells
from blitz_ooc.readers.cells.values import read_values
from blitz_ooc.readers.encoding.layout import NO_ID, Field, TableLayout
from blitz_ooc.readers.encoding.levels import sampled_ids
from blitz_ooc.readers.tokens import is_numeral, listed, shown
from blitz_ooc.runtime.log import log

SAMPLE_ROWS = 10_000
# In a wide table, a column that has had only numbers in so many cells is decided at once. Else all
# of a table of 10,000 columns would wait, which makes its conversion three times as slow.
_EARLY_CELLS, _LEAST_EARLY_ROWS = 2**22, 20
_NUMBER_SHARE = 0.9
_MOST_LOGGED = 1000  # Columns of one kind.
_EXAMPLES = 20
_COUNTED = (NUMBER, TIME, VECTOR, TEXT)
# Cells that make a category by the rules, but were probably not meant to.
_LOOKALIKES = {
    "dates that are not ISO 8601; to use them as times, write them like 2024-01-31": re.compile(
        r"(\d{1,4}([-/.])\d\d?\2\d{1,4}|\d\d?[- ]\w{3,9}[- ]\d{2,4}|\w{3,9} \d\d?, \d{4})([ T].*)?"
    ),
    "amounts; to use them as numbers, remove their units": re.compile(
        r"[-+(]?([$€£¥] ?-?[\d.,' ]*\d|[\d.,' ]*\d\s?[$€£¥%])\)?"
    ),
}


class Survey:
    """Counts what the cells of undecided columns hold, and decides each column in its time.

    The cells that count are those of the first `SAMPLE_ROWS` rows or, if all those are missing,
    of as many rows from the first that is not. So no verdict depends on where blocks end.
    """

    def __init__(self) -> None:
        self._numbers: dict[Field, int] = {}  # Each column's place in the arrays.
        self._examples: dict[Field, list[str]] = {}  # Of a column's text.
        self._counts = np.zeros((len(_COUNTED), 0), np.int32)
        self._seen = np.zeros(0, np.int64)  # Rows.
        self._stops = np.zeros(0, np.int64)  # The row at which each sample ends.
        self._is_open = np.zeros(0, bool)
        self._layout: TableLayout | None = None
        self._columns = self._own = np.zeros(0, np.int64)  # The layout's, and their places.
        self._rows_to_early = 0

    @property
    def is_open(self) -> bool:
        """Whether a column of any layout so far is still undecided."""
        return bool(self._is_open.any())

    def turn_to(self, layout: TableLayout) -> None:
        """Expect blocks of this layout."""
        if layout is self._layout:
            return
        columns = [k for k, field in enumerate(layout.fields) if field.kind == Kind.UNDECIDED]
        numbers, self._layout = self._numbers, layout
        self._own = np.array(
            [numbers.setdefault(layout.fields[k], len(numbers)) for k in columns], int
        )
        self._columns, more = np.array(columns, np.int64), len(numbers) - len(self._seen)
        self._counts = np.pad(self._counts, ((0, 0), (0, more)))
        self._seen = np.pad(self._seen, (0, more))
        self._stops = np.pad(self._stops, (0, more), constant_values=SAMPLE_ROWS)
        self._is_open = np.pad(self._is_open, (0, more), constant_values=True)
        self._rows_to_early = max(_EARLY_CELLS // max(len(layout.fields), 1), _LEAST_EARLY_ROWS)

    def add(self, cells: Cells) -> None:
        early, n_rows = self._rows_to_early, len(cells.lines)
        if 0 < early <= n_rows:
            self._count(cells.take(np.arange(early)))
            self._decide(np.flatnonzero(self._is_open & ~self._counts[1:].any(axis=0)))
            cells = cells.take(np.arange(early, n_rows))
        self._count(cells)
        self._rows_to_early -= n_rows

    def close(self) -> None:
        """Decide by what has been seen. A column with nothing in it stays undecided."""
        self._decide(np.flatnonzero(self._is_open))
        self._is_open[:] = False

    def _count(self, cells: Cells) -> None:
        assert self._layout is not None
        columns, own = (each[self._is_open[self._own]] for each in (self._columns, self._own))
        if not len(own) or not len(cells.lines):
            return
        holds = read_values(cells, columns, self._layout.origin.mark.for_kernel)[1]
        holds[:, cells.holds[columns] == VECTOR] = VECTOR  # Even one with a null has entries.
        is_present, seen = holds != MISSING, self._seen[own]
        firsts = seen + is_present.argmax(axis=0)
        is_late = (
            is_present.any(axis=0) & ~self._counts[:, own].any(axis=0) & (firsts >= SAMPLE_ROWS)
        )
        self._stops[own[is_late]] = firsts[is_late] + SAMPLE_ROWS
        holds[np.arange(len(holds))[:, None] >= self._stops[own] - seen] = MISSING
        self._seen[own] += len(holds)
        self._look_closer(cells, columns, holds)
        for counts, counted in zip(self._counts, _COUNTED, strict=True):
            counts[own] += (holds == counted).sum(axis=0, dtype=np.int32)
        # A type says all that more cells would.
        self._decide(own[(self._seen[own] >= self._stops[own]) | (cells.holds[columns] != TEXT)])

    def _look_closer(self, cells: Cells, columns: Array, holds: Array) -> None:
        """A number in another convention counts as one, so that it is refused and not misread."""
        assert self._layout is not None
        for k in np.flatnonzero(holds.max(axis=0) >= NUMERAL).tolist():
            for row in np.flatnonzero(holds[:, k] == NUMERAL).tolist():
                holds[row, k] = NUMBER if is_numeral(cells.cell(row, columns[k])) else TEXT
            examples = self._examples.setdefault(self._layout.fields[columns[k]], [])
            rows = np.flatnonzero(holds[:, k] == TEXT)[: _EXAMPLES - len(examples)]
            examples += (cells.cell(row, columns[k])[:80].decode(errors="replace") for row in rows)

    def _decide(self, numbers: Array) -> None:
        numbers = numbers[self._counts[:, numbers].any(axis=0)]
        fields = list(self._numbers) if len(numbers) else []
        self._is_open[numbers] = False
        for number, *counts in zip(
            numbers.tolist(), *self._counts[:, numbers].tolist(), strict=True
        ):
            field = fields[number]
            field.kind = _kind_of_label(*counts) if field.id == NO_ID else _kind_of(*counts)
            if (examples := self._examples.pop(field, None)) and field.kind == Kind.CATEGORY:
                _warn_of_lookalikes(field, examples, *counts)


def check_late_kinds(known: Encoding, fields: Mapping[str, Field]) -> None:
    """A store has levels for an undecided column. One of them can go on as `NAME:missing`."""
    crossed = {name for pair in known.crosses for name in pair}
    for column in known.columns:
        if column.kind != Kind.UNDECIDED or (kind := fields[column.name].kind).has_levels:
            continue
        start = f"column {shown(column.name)} was always missing, and is now of the kind {kind}"
        if column.name in crossed or len(sampled_ids(column.sample)) > 1:
            cause = "crosses it" if column.name in crossed else "has several spellings of missing"
            raise DataError(
                f"{start}, but the store {cause} as levels; name it in --categorical, or convert "
                "all the rows again with --overwrite"
            )
        log.warning("%s; it has no mean, so 0 fills its missing cells", start)


def log_kinds(fields: Iterable[Field]) -> None:
    by_kind: dict[Kind, list[str]] = {kind: [] for kind in Kind}
    for each in fields:
        by_kind[each.kind].append(each.name)
    for kind, names in by_kind.items():
        if names:
            log.info("%s columns: %s", kind, listed(names, most=_MOST_LOGGED))


def _kind_of(numbers: int, times: int, vectors: int, texts: int) -> Kind:
    total = numbers + times + vectors + texts
    if numbers > _NUMBER_SHARE * total:
        return Kind.NUMBER
    return Kind.VECTOR if vectors else Kind.TIME if times == total else Kind.CATEGORY


def _kind_of_label(numbers: int, times: int, vectors: int, texts: int) -> Kind:
    """A few words among numbers are likelier to be bad rows than classes."""
    return Kind.NUMBER if numbers + vectors > times + texts else Kind.CATEGORY


def _warn_of_lookalikes(
    field: Field, examples: list[str], numbers: int, times: int, vectors: int, texts: int
) -> None:
    remedies = [what for what, like in _LOOKALIKES.items() if all(map(like.fullmatch, examples))]
    start, example = f"column {shown(field.name or 'y')} is a category", shown(examples[0])
    if max(numbers, times) > texts:
        most = "numbers; if it holds numbers, give --numeric"
        most = most if numbers > times else "times; correct or empty the others"
        log.warning("%s because of cells such as %s, but most are %s", start, example, most)
    elif remedies:
        log.warning("%s, but cells such as %s look like %s", start, example, remedies[0])
