"""Telling a header whose names are numbers from the first row of a table that has no header."""

import itertools
from collections.abc import Iterable, Sequence

from blitz_ooc.readers.tables.columns import ColumnRoles
from blitz_ooc.readers.tokens import COMMA_NUMBER, NUMBER

_MISSING = {"", "na", "n/a", "nan", "null", "?", "\\n"}
_LEAST_ROWS = 5  # Fewer say too little of what a column's numbers are like.


def is_row(names: Sequence[str], rows: Iterable[list[bytes]], columns: ColumnRoles) -> bool:
    """Return whether the would-be `names` above `rows` are themselves a row of numbers."""
    filled = {at: name for at, name in enumerate(names) if name.lower() not in _MISSING}
    numbers = {at: x for at, name in filled.items() if (x := number_in(name.encode())) is not None}
    if not numbers or len(numbers) < len(filled):
        return False
    if len(set(numbers.values())) < len(numbers):
        return True
    features = [name for name in filled.values() if name != columns.label]
    if _count_off(list(filled.values()), features) or (features and not columns.unknown(features)):
        return False
    sample = list(rows)
    unlike = sum(_is_unlike(number, at, sample) for at, number in numbers.items())
    return 2 * unlike <= len(numbers)


def _count_off(names: list[str], features: list[str]) -> bool:
    """Return whether the names number the columns, up or down. The label may have been moved."""
    if not all(name.isdigit() and len(name) < 10 for name in names):
        return False
    every, others = [int(name) for name in names], [int(name) for name in features]
    if max(every) - min(every) >= len(every):
        return False
    if len(others) < 2:
        return every == sorted(every) and every[0] <= 1
    return len({before < after for before, after in itertools.pairwise(others)}) == 1


def _is_unlike(number: float, position: int, rows: Sequence[list[bytes]]) -> bool:
    """Return whether a number is far outside its column, or the only whole one in it."""
    cells = (row[position] for row in rows if position < len(row))
    values = [value for value in map(number_in, cells) if value is not None]
    if len(values) < _LEAST_ROWS:
        return False
    least, most = min(values), max(values)
    is_far = least < most and not 2 * least - most <= number <= 2 * most - least
    return is_far or (number.is_integer() and not any(map(float.is_integer, values)))


def number_in(cell: bytes) -> float | None:
    """Return the number in a cell, with either decimal mark, if it holds one."""
    is_number = NUMBER.fullmatch(cell) or COMMA_NUMBER.fullmatch(cell)
    return float(cell.replace(b",", b".")) if is_number else None
