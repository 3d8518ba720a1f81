"""Files of one `feature group` pair a line, which may list millions of features."""

import os
from array import array
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import BudgetError, DataError
from blitz_ooc.readers.side_files.lines import FeatureLines, FindIds, Form
from blitz_ooc.readers.side_files.vectors import text_pieces
from blitz_ooc.readers.text.streams import Source
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.runtime.memory import MB, Budget, format_size

_DIGITS = 18  # A name that is a plain number of at most so many digits serves as its own key.
_RUN_BYTES = 56  # For each run, at the height of sorting.
_NAME_BYTES = 160  # For each other name, besides its text.
_PIECE_BYTES = 2**18
_SMALL = 16 * MB  # This much is always read, and the fit's own plan then names the least budget.
_ZERO, _NINE, _SPACE, _TAB, _COMMA, _RETURN, _NEWLINE = b"09 \t,\r\n"


def read_groups(
    path: str | os.PathLike[str], budget: Budget, find: FindIds | None = None
) -> tuple[Array, Array, Array, Array]:
    """Return runs of consecutive ids within one group, ascending, and each group's size.

    A run is its first id, its length and its group's number. Groups are told apart as text.
    """
    firsts, lengths, keys = _runs(path, budget, find)
    if not len(firsts):
        raise DataError(f"{path} lists no feature; write each line as 'feature group'")
    order = np.argsort(firsts, kind="stable")
    for column in (firsts, lengths, keys):
        column[:] = column[order]
    del order
    if (overlaps := np.diff(firsts) < lengths[:-1]).any():
        raise _repeated(path, int(firsts[overlaps.argmax() + 1]), find)
    distinct = np.sort(keys)
    distinct = distinct[np.append(True, distinct[1:] != distinct[:-1])]
    numbers = distinct.searchsorted(keys).astype(np.int32)
    del keys, distinct
    return firsts, lengths, numbers, np.bincount(numbers, lengths)


def _runs(
    path: str | os.PathLike[str], budget: Budget, find: FindIds | None
) -> tuple[Array, Array, Array]:
    """Past the budget, the file is only measured, so that the refusal can name what it needs."""
    columns = array("Q"), array("I"), array("q")
    names, size, room = _Names(), 0, max(budget.free, _SMALL)
    for _, ids, keys in _pieces(path, names, find):
        follows = (ids[1:] == ids[:-1] + np.uint64(1)) & (ids[1:] > 0) & (keys[1:] == keys[:-1])
        starts = np.flatnonzero(np.append(True, ~follows))
        size += _RUN_BYTES * len(starts)
        if size + names.size > room:
            names.clear()
            continue
        lengths = np.diff(starts, append=len(ids)).astype(np.uint32)
        for column, part in zip(columns, (ids[starts], lengths, keys[starts]), strict=True):
            column.frombytes(part.tobytes())
    if size + names.size > room:
        least = budget.used + size + names.size
        raise BudgetError(
            f"{budget.named} is too small to read {path}; give at least "
            f"--mem {format_size(least)}, or list only the features that the data has",
            least,
        )
    return np.asarray(columns[0]), np.asarray(columns[1]), np.asarray(columns[2])


class _Names(dict[bytes, int]):
    """Gives each name of a group a key of its own. `size` is the memory that has taken."""

    size = 0

    def __missing__(self, name: bytes) -> int:
        if name.isdigit() and len(name) <= _DIGITS and name == b"%d" % int(name):
            return int(name)
        self.size += _NAME_BYTES + len(name)
        self[name] = key = -1 - len(self)
        return key


def _pieces(
    path: str | os.PathLike[str], names: _Names, find: FindIds | None
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield line numbers, ids and keys, some thousands at a time."""
    with closing(Source(path)) as source:
        form = Form("feature group", lambda _, fields: names[fields[0]])
        lines = FeatureLines(source.name, form, find)
        for first, text in text_pieces(source, _PIECE_BYTES):
            numbers = np.empty(len(text) // 2, np.int64)
            if count := _parse_plain(np.frombuffer(text, np.uint8), numbers):
                ids, keys = numbers[:count].reshape(-1, 2).T
                yield first + np.arange(len(ids)), ids.astype(np.uint64), keys
            elif records := lines.parse(text, first):
                yield _as_arrays(records)
        if records := lines.finish():
            yield _as_arrays(records)


def _as_arrays(records: list[tuple[int, int, int]]) -> tuple[Array, Array, Array]:
    lines, features, groups = zip(*records, strict=True)
    return np.array(lines), np.array(features, np.uint64), np.array(groups, np.int64)


def _repeated(path: str | os.PathLike[str], feature: int, find: FindIds | None) -> DataError:
    """Runs keep no line numbers, so look again, unless the file was a pipe."""
    pieces = _pieces(path, _Names(), find) if os.path.isfile(path) else ()
    lines = sorted(line for numbers, ids, _ in pieces for line in numbers[ids == feature][:2])
    place = f", lines {lines[0]} and {lines[1]}" if len(lines) > 1 else ""
    return DataError(
        f"{path}{place}: feature id {feature} comes twice; a feature can be in only one group"
    )


@kernel
def _parse_plain(text: Array, numbers: Array) -> int:
    """Count the numbers filled in: none, unless each line is just two, with no leading zero."""
    at = field = 0
    while at < len(text):
        start, number = at, 0
        while at < len(text) and _ZERO <= text[at] <= _NINE and at - start < _DIGITS:
            number, at = 10 * number + (text[at] - _ZERO), at + 1
        if at == start or at == len(text) or (text[start] == _ZERO and at - start > 1):
            return 0
        if field % 2 == 0:
            if text[at] != _SPACE and text[at] != _TAB and text[at] != _COMMA:
                return 0
        elif text[at] == _RETURN and at + 1 < len(text) and text[at + 1] == _NEWLINE:
            at += 1
        elif text[at] != _NEWLINE:
            return 0
        numbers[field] = number
        at, field = at + 1, field + 1
    return 0 if field % 2 else field
