"""Files of one `feature-id value` pair a line."""

import os
import re
from array import array
from collections.abc import Callable, Iterator
from contextlib import closing

import numpy as np

from blitz_ooc.arrays import Array, Result
from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.readers.side_files.vectors import content_of, text_pieces
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import LineError, check_text, shown, to_id, to_number
from blitz_ooc.runtime.memory import Budget, format_size

_PAIR_BYTES = 60  # At the height of sorting.
_FORM = "write each line as 'feature-id value'"
_PAIR = re.compile(rb"([^\s;]+)(?:\s*;\s*|\s+)([^\s;]+)|([^\s,]+),([^\s,]+)")


def read_pairs(path: str | os.PathLike[str], budget: Budget) -> tuple[Array, Array]:
    """Return the ids, uint64 and ascending, and their values, which are finite floats."""
    ids, lines, numbers = array("Q"), array("Q"), array("d")
    with closing(Source(path)) as source:
        for first, text in text_pieces(source):
            for line, feature, number in pairs_in(text, first, source.name, _number):
                ids.append(feature)
                lines.append(line)
                numbers.append(number)
            _check_room(source, len(ids), budget)
    order = np.argsort(ids, kind="stable")
    ascending = np.asarray(ids)[order]
    if len(repeats := np.flatnonzero(ascending[1:] == ascending[:-1])):
        earlier, later = order[repeats[0]], order[repeats[0] + 1]
        raise DataError(
            f"{source.name}, line {lines[later]}: feature id {ids[later]} comes twice, "
            f"first on line {lines[earlier]}; keep one of them"
        )
    return ascending, np.asarray(numbers)[order]


def _check_room(source: Source, n_pairs: int, budget: Budget) -> None:
    """Refuse once the pairs outgrow the budget, or the part that is read shows that they will."""
    size = n_pairs * _PAIR_BYTES
    expected = size * max((source.size or 0) // max(source.bytes_read, 1), 1)
    if max(size, expected // 2) > budget.parsing_room:  # Later lines may be longer.
        enough = budget.used + 2 * expected
        raise BudgetError(
            f"--mem {format_size(budget.total)} is too small to read {source.name}; if that is the "
            f"right file, list only the features that the data has, or give --mem "
            f"{format_size(enough)}",
            enough,
        )


def pairs_in(
    text: bytes, first_line: int, file: str, read: Callable[[int, bytes], Result]
) -> Iterator[tuple[int, int, Result]]:
    """Yield each pair's line, its feature id, and what `read` makes of the id and the value."""
    for line, content in enumerate(map(content_of, text.splitlines()), first_line):
        if not content:
            continue
        try:
            check_text(content)
            if (match := _PAIR.fullmatch(content)) is None:
                raise LineError(f"{shown(content)} is not a pair; {_FORM}")
            token, value = filter(None, match.groups())
            feature = to_id(token.rstrip(b","))
            yield line, feature, read(feature, value)
        except LineError as error:
            raise DataError(f"{file}, line {line}: {error}") from None


def _number(feature: int, value: bytes) -> float:
    return to_number(value, f"the value of feature {feature}")
