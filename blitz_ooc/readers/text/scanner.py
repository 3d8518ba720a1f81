"""The compiled parser of LIBSVM lines.

It takes the lines that it is sure of and stops at any other, which Python then reads or explains.
Its text ends with a line end, and has `buffers.MARGIN` bytes on either side.
"""

import math
from typing import Any

import numpy as np
from numpy import uint64

from blitz_ooc.arrays import Array
from blitz_ooc.readers.text.numbers import (
    EXACT_DIGITS,
    REFUSED,
    any_number_at,
    digits_at,
    number_at,
)
from blitz_ooc.readers.text.simd import RUN, first_bit, non_digits, pointer, spelled
from blitz_ooc.runtime.jit import inline_kernel, kernel

_Arrays = tuple[Array, ...]  # Those of `Buffers.arrays`.

_TAB, _LF, _CR, _SPACE, _HASH, _POINT, _ZERO, _COLON = b"\t\n\r #.0:"
_Q, _I, _D = b"qid"


@kernel
def _ends_line(byte: int) -> bool:
    return (byte == _LF) | (byte == _CR)


@kernel
def _ends_token(byte: int) -> bool:
    return (byte == _SPACE) | (byte == _TAB) | (byte == _HASH) | _ends_line(byte)


@kernel
def _sum_repeats(ids: Any, values: Any, first: int, stop: int, table: Any) -> int:
    """Add each repeated id of `ids[first:stop]` to its first entry; return the new stop.

    `table` has two slots for each entry. A sum that overflows gives `REFUSED`.
    """
    descents = 0
    for entry in range(first + 1, stop):
        descents += ids[entry] <= ids[entry - 1]
    if descents == 0:
        return stop
    size, kept = 2 * (stop - first), first
    for slot in range(size):
        table[slot] = 0
    for entry in range(first, stop):
        mixed = ids[entry] * uint64(0x9E3779B97F4A7C15)
        mixed = (mixed ^ mixed >> uint64(32)) * uint64(0x9E3779B97F4A7C15)
        slot = int(np.int64((mixed >> uint64(32)) * uint64(size) >> uint64(32)))
        while table[slot] and ids[table[slot] - 1] != ids[entry]:
            slot = slot + 1 if slot + 1 < size else 0
        if table[slot]:
            values[table[slot] - 1] += values[entry]
            if math.isinf(values[table[slot] - 1]):
                return REFUSED
        else:
            ids[kept], values[kept] = ids[entry], values[entry]
            kept += 1
            table[slot] = kept
    return kept


@inline_kernel
def _pairs(text: Any, at: int, entry: int, ids: Any, values: Any) -> tuple[int, int, bool]:
    """Add the pairs from `at` to the first other token, or `REFUSED`. Say if all are short."""
    all_short = True
    while True:
        marks = non_digits(text, at)
        length = first_bit(marks)
        if not (0 < length <= EXACT_DIGITS + 1 and text[at + length] == _COLON):
            return at, entry, all_short
        if length <= RUN:
            ids[entry] = spelled(text, at + length, length, RUN)
        else:
            ids[entry] = digits_at(text, at, uint64(0))[0]
            # Twenty digits that start with 1 have wrapped round if they seem fewer.
            if length > EXACT_DIGITS and (text[at] != _ZERO + 1 or ids[entry] < uint64(10**19)):
                return REFUSED, entry, all_short
        value, at, is_short = number_at(text, at + length + 1, _POINT, marks >> uint64(length + 1))
        values[entry] = value
        entry += 1
        all_short &= is_short
        if at == REFUSED or text[at] != _SPACE:
            return at if _ends_token(text[at]) else REFUSED, entry, all_short
        at += 1


@inline_kernel
def _past_query(text: Any, at: int) -> int:
    """Return the end of the token at `at` if it is a `qid:`, else `REFUSED`."""
    if text[at + 1] != _I or text[at + 2] != _D or text[at + 3] != _COLON:
        return REFUSED
    at += 4
    while not _ends_token(text[at]) and text[at] != _COLON:
        at += 1
    return at if _ends_token(text[at]) else REFUSED


@inline_kernel
def _drop_zeros(ids: Any, values: Any, first: int, stop: int) -> int:
    zeros = 0
    for entry in range(first, stop):
        zeros += values[entry] == 0
    kept = first
    for entry in range(first, stop if zeros else first):
        ids[kept], values[kept] = ids[entry], values[entry]
        kept += values[entry] != 0
    return stop - zeros


@kernel
def scan_libsvm(
    block: Array, at: int, row: int, into: _Arrays, need_labels: bool, sum_duplicates: bool
) -> tuple[int, int, bool]:
    """Add rows from `block[at:]`. Return where it stopped, the rows so far, and if all is short."""
    labels, indptr, all_ids, all_values, table = into
    text, ids, values, all_short = pointer(block), pointer(all_ids), pointer(all_values), True
    while at < len(block):
        line, first = at, indptr[row]
        entry, label, is_blank = first, math.nan, True
        while text[at] != _HASH and not _ends_line(text[at]):
            token = at
            at, entry, is_short = _pairs(text, at, entry, ids, values)
            all_short &= is_short
            if at != token:
                is_blank = False
            elif text[at] == _SPACE or text[at] == _TAB:
                at += 1
            elif text[at] == _Q:
                at, is_blank = _past_query(text, at), False
            else:
                label, at, _ = any_number_at(text, at, _POINT)
                at, is_blank = at if is_blank and _ends_token(text[at]) else REFUSED, False
            if at == REFUSED:
                return line, row, all_short
        if not is_blank:
            stop = _sum_repeats(ids, values, first, entry, pointer(table))
            is_refused = stop == REFUSED or (stop < entry and not sum_duplicates)
            if is_refused or (need_labels and math.isnan(label)):
                return line, row, all_short
            all_short &= stop == entry
            labels[row] = label + 0.0  # -0 and 0 are one label.
            indptr[row + 1] = _drop_zeros(ids, values, first, stop)
            row += 1
        while not _ends_line(text[at]):
            at += 1
        at += 1
    return at, row, all_short
