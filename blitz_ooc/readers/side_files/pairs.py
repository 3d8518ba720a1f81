"""Files that give some features a number each, or two."""

import os
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import closing

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.readers.side_files.lines import FeatureLines, FindIds, Form
from blitz_ooc.readers.side_files.vectors import text_pieces
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import LineError, to_number
from blitz_ooc.runtime.memory import Budget, format_size

_LINE_BYTES, _NUMBER_BYTES = 44, 16  # At the height of sorting.
_ENDLESS = 1e200  # Such a bound, like the largest float, stands for none. It would overflow.
_INFINITY = re.compile(rb"[+-]?inf(?:inity)?", re.IGNORECASE)


def read_factors(
    path: str | os.PathLike[str], budget: Budget, find: FindIds | None = None
) -> tuple[Array, Array]:
    """Return the ids, uint64 and ascending, and their penalty factors."""
    ids, factors = _read(path, Form("feature factor", _factor), budget, find)
    return ids, factors


def read_bounds(
    path: str | os.PathLike[str], budget: Budget, find: FindIds | None = None
) -> tuple[Array, Array, Array]:
    """Return the ids, uint64 and ascending, and their lower and upper bounds."""
    ids, lower, upper = _read(path, Form("feature lower upper", _bounds), budget, find)
    return ids, lower, upper


def _factor(feature: str, fields: Sequence[bytes]) -> list[float]:
    if (factor := to_number(fields[0], f"the factor of feature {feature}")) < 0:
        raise LineError(f"the factor of feature {feature} is negative; give 0 or more")
    return [factor]


def _bounds(feature: str, fields: Sequence[bytes]) -> list[float]:
    lower, upper = (
        float(field)
        if _INFINITY.fullmatch(field)
        else to_number(field, f"the {side} bound of feature {feature}")
        for side, field in zip(("lower", "upper"), fields, strict=True)
    )
    if not lower <= 0 <= upper:
        raise LineError(
            f"the bounds of feature {feature}, {lower:g} and {upper:g}, do not allow a weight of "
            "0; the lower must be 0 or less, and the upper 0 or more"
        )
    return [bound if abs(bound) < _ENDLESS else bound * np.inf for bound in (lower, upper)]


def _read(
    path: str | os.PathLike[str], form: Form[list[float]], budget: Budget, find: FindIds | None
) -> list[Array]:
    """Return a vector for each of the form's fields."""
    ids, lines, numbers, width = array("Q"), array("Q"), array("d"), form.fields.count(" ")
    with closing(Source(path)) as source:
        for records in _batches(source, FeatureLines(source.name, form, find)):
            for line, feature, values in records:
                ids.append(feature)
                lines.append(line)
                numbers.extend(values)
            _check_room(source, _LINE_BYTES * len(ids) + _NUMBER_BYTES * len(numbers), budget)
    order = np.argsort(ids, kind="stable")
    ascending = np.asarray(ids)[order]
    if len(repeats := np.flatnonzero(ascending[1:] == ascending[:-1])):
        earlier, later = sorted(lines[place] for place in order[repeats[0] :][:2])
        raise DataError(
            f"{source.name}, line {later}: feature id {ascending[repeats[0]]} comes twice, "
            f"first on line {earlier}; keep one of them"
        )
    return [ascending, *(np.asarray(numbers)[k::width][order] for k in range(width))]


def _batches(
    source: Source, lines: FeatureLines[list[float]]
) -> Iterator[list[tuple[int, int, list[float]]]]:
    for first, text in text_pieces(source):
        yield lines.parse(text, first)
    yield lines.finish()


def _check_room(source: Source, size: int, budget: Budget) -> None:
    """Refuse once the lines outgrow the budget, or the part that is read shows that they will."""
    expected = size * max((source.size or 0) // max(source.bytes_read, 1), 1)
    if max(size, expected // 2) > budget.parsing_room:  # Later lines may be longer.
        enough = budget.used + 2 * expected
        raise BudgetError(
            f"{budget.named} is too small to read {source.name}; if that is the "
            f"right file, list only the features that the data has, or give --mem "
            f"{format_size(enough)}",
            enough,
        )
