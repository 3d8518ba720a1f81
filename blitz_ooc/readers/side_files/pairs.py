"""Files of one `feature-id value` pair a line."""

import os
import re
from array import array
from contextlib import closing

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.readers.side_files.vectors import content_of, text_lines
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.readers.tokens import LineError, check_text, shown, to_id, to_number
from blitz_ooc.runtime.memory import Budget, format_size

_PAIR_BYTES = 60  # At the height of sorting.
_PAIR = re.compile(rb"([^\s;]+)(?:\s*;\s*|\s+)([^\s;]+)|([^\s,]+),([^\s,]+)")


def read_pairs(path: str | os.PathLike[str], budget: Budget | None = None) -> tuple[Array, Array]:
    """Return the ids, uint64 and ascending, and their values, which are finite floats."""
    budget = budget or Budget()
    ids, lines, numbers = array("Q"), array("Q"), array("d")
    with closing(Source(path)) as source:
        for first, some in text_lines(source):
            for line, content in enumerate(map(content_of, some), first):
                if not content:
                    continue
                try:
                    feature, value = split_pair(content)
                    numbers.append(to_number(value, f"the value of feature {feature}"))
                except LineError as error:
                    raise DataError(f"{source.name}, line {line}: {error}") from None
                ids.append(feature)
                lines.append(line)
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


def split_pair(content: bytes) -> tuple[int, bytes]:
    """Return the feature id and the value on a line."""
    check_text(content)
    if (match := _PAIR.fullmatch(content)) is None:
        raise LineError(f"{shown(content)} is not a pair; write each line as 'feature-id value'")
    feature, value = filter(None, match.groups())
    return to_id(feature.rstrip(b",")), value
