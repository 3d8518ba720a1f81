"""A stable radix sort of 64-bit ids, several times as fast as NumPy's `argsort`.

Only the bits in which the ids differ are sorted, so a narrow range of ids takes one pass.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel

SORT_BYTES = 12  # The workspace for each id.

_WIDEST_DIGIT = 16  # With more bits, the counts no longer stay in a core's cache.


class Sorter:
    """The reused workspace for sorting up to `capacity` ids."""

    def __init__(self, capacity: int) -> None:
        self._order = np.empty(capacity, np.uint32)
        self.spare = np.empty(capacity, np.uint64)  # Free for other uses between calls.

    def sort(self, ids: Array) -> Array:
        """Sort `ids` in place, and return where each came from, valid until the next call."""
        order, spare = self._order[: len(ids)], self.spare[: len(ids)]
        least, bits = span_of(ids)
        widest = min(len(ids).bit_length() + 1, _WIDEST_DIGIT)
        if bits > 2 * widest:  # Two digits tell nearly all hashes apart.
            self._sort_bits(ids, least, range(bits - 2 * widest, bits, widest))
        if bits <= 2 * widest or not _insert_strays(spare, order):
            passes = -(-bits // widest) or 1
            width = -(-bits // passes) or 1
            self._sort_bits(ids, least, range(0, passes * width, width))
        ids[:] = spare
        return order

    def _sort_bits(self, ids: Array, least: np.uint64, shifts: range) -> None:
        """Order the ids by some digits, from the lowest, and leave them so in `spare`."""
        places = self._order[: len(ids)], self.spare.view(np.uint32)[: len(ids)]
        for digit, shift in enumerate(shifts):
            target = (len(shifts) - 1 - digit) % 2  # The last pass ends in `order`.
            starts = digit_starts(ids, least, shift, shifts.step)
            _scatter(
                ids, least, shift, starts, places[1 - target][: len(ids) * digit], places[target]
            )
        _take(ids, places[0], self.spare[: len(ids)])


def span_of(ids: Array) -> tuple[np.uint64, int]:
    """Return the least id, and the bits that any id's distance from it takes."""
    least = ids.min()
    return least, int(ids.max() - least).bit_length()


def digit_starts(ids: Array, least: np.uint64, shift: int, width: int) -> Array:
    """Return, for each value of one digit, the number of ids in which that digit is smaller."""
    starts = np.zeros(2**width, np.uint32)
    _count_digits(ids, least, shift, starts)
    return starts


@kernel
def _count_digits(ids: Array, least: np.uint64, shift: int, counts: Array) -> None:
    mask = np.uint64(len(counts) - 1)
    for place in range(len(ids)):
        counts[(ids[place] - least) >> np.uint64(shift) & mask] += 1
    total = 0
    for digit in range(len(counts)):
        counts[digit], total = total, total + counts[digit]


@kernel
def _scatter(
    ids: Array, least: np.uint64, shift: int, starts: Array, places: Array, out: Array
) -> None:
    mask = np.uint64(len(starts) - 1)
    for rank in range(len(ids)):
        place = places[rank] if len(places) else np.uint32(rank)
        digit = (ids[place] - least) >> np.uint64(shift) & mask
        target = starts[digit]
        out[target], starts[digit] = place, target + 1


@kernel
def _insert_strays(ids: Array, order: Array) -> bool:
    """Finish a sort by insertion, unless that takes more moves than there are ids."""
    moves = 0
    for rank in range(1, len(ids)):
        if ids[rank] < ids[rank - 1]:
            stray, origin, place = ids[rank], order[rank], rank
            while place > 0 and ids[place - 1] > stray:
                ids[place], order[place] = ids[place - 1], order[place - 1]
                place -= 1
            ids[place], order[place] = stray, origin
            moves += rank - place
            if moves > len(ids):
                return False
    return True


@kernel
def _take(ids: Array, order: Array, out: Array) -> None:
    for rank in range(len(order)):
        out[rank] = ids[order[rank]]
