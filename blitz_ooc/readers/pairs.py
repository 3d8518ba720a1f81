"""Files of one `feature-id value` pair a line."""

import os
import re
from array import array
from contextlib import closing

import numpy as np

from blitz_ooc.errors import DataError
from blitz_ooc.readers.streams import Source
from blitz_ooc.readers.tokens import LineError, check_text, shown, to_id, to_number
from blitz_ooc.readers.vectors import content_of, text_lines
from blitz_ooc.sparse import Array

_PAIR = re.compile(rb"([^\s;]+)(?:\s*;\s*|\s+)([^\s;]+)|([^\s,]+),([^\s,]+)")


def read_pairs(path: str | os.PathLike[str]) -> tuple[Array, Array]:
    """Return the ids, uint64 and ascending, and their values, which are finite floats."""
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
    order = np.argsort(ids, kind="stable")
    ascending = np.asarray(ids)[order]
    if len(repeats := np.flatnonzero(ascending[1:] == ascending[:-1])):
        earlier, later = order[repeats[0]], order[repeats[0] + 1]
        raise DataError(
            f"{source.name}, line {lines[later]}: feature id {ids[later]} comes twice, "
            f"first on line {lines[earlier]}; keep one of them"
        )
    return ascending, np.asarray(numbers)[order]


def split_pair(content: bytes) -> tuple[int, bytes]:
    """Return the feature id and the value on a line."""
    check_text(content)
    if (match := _PAIR.fullmatch(content)) is None:
        raise LineError(f"{shown(content)} is not a pair; write each line as 'feature-id value'")
    feature, value = filter(None, match.groups())
    return to_id(feature.rstrip(b",")), value
