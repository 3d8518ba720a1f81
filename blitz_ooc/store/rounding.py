"""Whether rounding decimals to float32 has moved a column too far for `--dtype auto`.

Rounding moves a column by at most 2⁻²⁴ of its norm. So only one whose mean dwarfs its spread is
in doubt, and such a column is almost full.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from blitz_ooc.sparse import Array
from blitz_ooc.store.cutting import Limits, cut_into_blocks
from blitz_ooc.store.manifest import SegmentEntry
from blitz_ooc.store.moments import StoredMoments
from blitz_ooc.store.precision import restore_decimals
from blitz_ooc.store.segment import Segment
from blitz_ooc.store.storage import Storage

_TOLERANCE = 1e-6  # As a share of the column's centred norm.
_SAFE_SPREAD = (2.0**-24 / _TOLERANCE) ** 2  # The centred squares, as a share of all squares.
_STRETCH = 2**18


def rounding_matters(storage: Storage, entries: Sequence[SegmentEntry]) -> bool:
    """Return whether some varying column of these segments lies too far from what was written."""
    n_rows = sum(entry.n_rows for entry in entries)
    almost_full = (1 - _SAFE_SPREAD) * n_rows
    if sum(entry.longest_column for entry in entries) < almost_full:
        return False
    segments = [Segment(storage, entry) for entry in entries]
    for cut in cut_into_blocks(segments, Limits.for_blocks_of(4 * _STRETCH)):
        if cut.longest_column < almost_full:
            continue
        pieces = [_Pieces(segments[row[0]], row[1], row[2]) for row in cut.spans.tolist()]
        ids = np.unique(np.concatenate([each.ids for each in pieces]))
        moments = StoredMoments(segments, cut, ids)
        spreads = moments.centred_squares
        for column in np.flatnonzero(spreads < _SAFE_SPREAD * (spreads + moments.sums**2 / n_rows)):
            stretches = (values for each in pieces for values in each.values_of(ids[column]))
            if _squared_error(stretches, n_rows) > _TOLERANCE**2 * spreads[column]:
                return True
    return False


class _Pieces:
    """Some consecutive columns of a segment."""

    def __init__(self, segment: Segment, first: int, stop: int) -> None:
        self._segment = segment
        self.ids = np.empty(stop - first, np.uint64)
        self._indptr = np.empty(stop - first + 1, np.int64)
        segment.read("feature_ids", first, self.ids)
        segment.read("indptr", first, self._indptr)

    def values_of(self, feature: np.uint64) -> Iterator[Array]:
        first, stop = self.ids.searchsorted(feature), self.ids.searchsorted(feature, "right")
        for start in range(self._indptr[first], self._indptr[stop], _STRETCH):
            values = np.empty(min(_STRETCH, self._indptr[stop] - start), np.float32)
            self._segment.read("data", start, values)
            yield values


def _squared_error(stretches: Iterator[Array], n_rows: int) -> float:
    """Return how far rounding has moved a column. A constant one stays constant: no error."""
    error, count, extremes = 0.0, 0, set()
    for stored in stretches:
        written = stored.astype(np.float64)
        restore_decimals(written)
        error += np.square(written - stored).sum()
        count += len(stored)
        extremes |= {stored.min(), stored.max()}
    return 0.0 if count == n_rows and len(extremes) == 1 else error
