"""A stable sort of 64-bit ids, several times as fast as `argsort`.

NumPy sorts plain integers with vector instructions, so each id's place rides in its low bits.
"""

import numpy as np

from blitz_ooc.jit import kernel
from blitz_ooc.sparse import Array

LONGEST_SORT = 2**24
SORT_BYTES = 12  # The workspace for each id.

_PLACE_BITS, _ID_BITS = np.uint64(24), np.uint64(40)
_PLACE = np.uint64(LONGEST_SORT - 1)


class Sorter:
    """The reused workspace for sorting up to `capacity` ids."""

    def __init__(self, capacity: int) -> None:
        self._order = np.empty(capacity, np.uint32)
        self.spare = np.empty(capacity, np.uint64)  # Free for other uses between calls.

    def sort(self, ids: Array) -> Array:
        """Sort `ids` in place, and return where each came from, valid until the next call."""
        assert len(ids) <= LONGEST_SORT
        order, keys = self._order[: len(ids)], self.spare[: len(ids)]
        is_wide = _pack(ids, order)
        ids.sort()
        if is_wide:  # The bits that did not fit are a second, more significant digit.
            _pack_high_bits(ids, order, keys)
            keys.sort()
            _unpack_both(ids, keys, order)
            ids[:] = keys
        else:
            _unpack(ids, order)
        return order


@kernel
def _pack(ids: Array, high_bits: Array) -> bool:
    seen = np.uint64(0)
    for place in range(len(ids)):
        high = ids[place] >> _ID_BITS
        high_bits[place] = high
        seen |= high
        ids[place] = ids[place] << _PLACE_BITS | np.uint64(place)
    return bool(seen)


@kernel
def _unpack(keys: Array, order: Array) -> None:
    for rank in range(len(keys)):
        order[rank] = keys[rank] & _PLACE
        keys[rank] >>= _PLACE_BITS


@kernel
def _pack_high_bits(low_keys: Array, high_bits: Array, keys: Array) -> None:
    for rank in range(len(keys)):
        keys[rank] = np.uint64(high_bits[low_keys[rank] & _PLACE]) << _ID_BITS | np.uint64(rank)


@kernel
def _unpack_both(low_keys: Array, keys: Array, order: Array) -> None:
    for rank in range(len(keys)):
        low_key = low_keys[keys[rank] & _PLACE]
        order[rank] = low_key & _PLACE
        keys[rank] = keys[rank] & ~_PLACE | low_key >> _PLACE_BITS
