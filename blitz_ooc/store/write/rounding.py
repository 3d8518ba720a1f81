"""Whether rounding decimals to float32 has moved a column too far for `--dtype auto`.

Rounding moves a column by at most 2⁻²⁴ of its norm. So only one whose mean dwarfs its spread is
in doubt, and such a column is almost full.
"""

from collections.abc import Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.store.backends.storage import Storage
from blitz_ooc.store.format.manifest import SegmentEntry
from blitz_ooc.store.format.precision import restore_decimals
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.read.cut import BlockLimits, Window, cut_into_blocks, windows_of
from blitz_ooc.store.read.moments import StoredMoments

_TOLERANCE = 1e-6  # As a share of the column's centred norm.
_SAFE_SPREAD = (2.0**-24 / _TOLERANCE) ** 2  # The centred squares, as a share of all squares.
_LEAST_SPREAD = 2.0**-52  # Over the mean's square. Below it, a float32 column is constant.
_STRETCH = 2**18


def rounding_matters(storage: Storage, entries: Sequence[SegmentEntry]) -> bool:
    """Return whether some varying column of these segments lies too far from what was written."""
    n_rows = sum(entry.n_rows for entry in entries)
    almost_full = (1 - _SAFE_SPREAD) * n_rows
    if sum(entry.longest_column for entry in entries) < almost_full:
        return False
    segments = [Segment(storage, entry) for entry in entries]
    for cut in cut_into_blocks(segments, BlockLimits.for_blocks_of(4 * _STRETCH)):
        if cut.longest_column < almost_full:
            continue
        pieces = windows_of(segments, cut)
        ids = np.unique(np.concatenate([each.ids for each in pieces]))
        moments = StoredMoments(segments, cut, ids)
        spreads, mean_squares = moments.centred_squares, (moments.sums / n_rows) ** 2
        is_doubtful = spreads < _SAFE_SPREAD * (spreads + n_rows * mean_squares)
        is_doubtful &= spreads > _LEAST_SPREAD * mean_squares
        errors = np.zeros(len(ids))
        for each in pieces:
            columns = ids.searchsorted(each.ids)
            errors[columns] += _squared_errors(each, is_doubtful[columns])
        if (errors > _TOLERANCE**2 * spreads)[is_doubtful].any():
            return True
    return False


def _squared_errors(window: Window, is_wanted: Array) -> Array:
    """Return how far rounding has moved each column, from the first wanted to the last."""
    errors, wanted = np.zeros(len(window.ids)), np.flatnonzero(is_wanted)
    first, stop = window.indptr[[wanted[0], wanted[-1] + 1]] if len(wanted) else (0, 0)
    for start in range(first, stop, _STRETCH):
        stored = np.empty(min(_STRETCH, stop - start))
        window.part.read("data", start, stored)
        restore_decimals(written := stored.copy())
        lengths = np.diff(window.indptr.clip(start, start + len(stored)))
        columns = np.repeat(np.arange(len(errors)), lengths)
        errors += np.bincount(columns, (written - stored) ** 2, len(errors))
    return errors
