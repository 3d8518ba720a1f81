"""Looking a few features up in segments that may have millions."""

import bisect
from collections.abc import Iterator, Sequence

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.store.format.segment import Segment

_WINDOW = 2**14


def find(
    segment: Segment, array: str, ids: Array, window: int | None = None
) -> Iterator[tuple[Array, Array]]:
    """Yield places in an ascending array of a segment, and which of `ids` stand there.

    The array is read `window` elements at a time.
    """
    if not len(ids):
        return
    length, window = segment.length_of(array), window or _WINDOW
    starts = range(0, length, window)

    def id_at(start: int) -> int:
        return int(segment.read(array, start, np.empty(1, np.uint64))[0])

    first = bisect.bisect_right(starts, int(ids[0]), lo=1, key=id_at) - 1 if length else 0
    for start in starts[first:]:
        stored = segment.read(array, start, np.empty(min(window, length - start), np.uint64))
        places, which = positions_of(stored, ids)
        if len(places):
            yield start + places, which
        if stored[-1] >= ids[-1]:
            return


def hashed_names(segments: Sequence[Segment], ids: Array) -> dict[int, tuple[str, int]]:
    """Return the name and the owner of each of these ascending ids that has them."""
    found: dict[int, tuple[str, int]] = {}
    for segment in segments:
        wanted = ids[[feature not in found for feature in ids.tolist()]]
        for places, which in find(segment, "name_ids", wanted):
            owners = elements_at(segment, "name_owners", places, np.int32).tolist()
            stops = elements_at(segment, "name_ends", places, np.int64)
            starts = elements_at(segment, "name_ends", (places - 1).clip(0), np.int64) * (
                places > 0
            )
            text = segment.read("name_text", starts[0], np.empty(stops[-1] - starts[0], np.uint8))
            spans = zip(starts - starts[0], stops - starts[0], strict=True)
            names = (text[start:stop].tobytes().decode(errors="ignore") for start, stop in spans)
            found.update(zip(wanted[which].tolist(), zip(names, owners, strict=True), strict=True))
    return found


def deviations(segments: Sequence[Segment], ids: Array) -> Array:
    """Return the standard deviation of each of these ascending features, without row weights."""
    n_rows, means, squares = 0, np.zeros(len(ids)), np.zeros(len(ids))
    for segment in segments:
        sums, own = np.zeros(len(ids)), np.zeros(len(ids))
        for places, which in find(segment, "feature_ids", ids):
            sums[which] = elements_at(segment, "sums", places, np.float64)
            own[which] = elements_at(segment, "centred_squares", places, np.float64)
        n_rows, shifts = n_rows + segment.n_rows, sums / segment.n_rows - means
        share = segment.n_rows / n_rows
        with np.errstate(over="ignore", invalid="ignore"):
            squares += own + shifts**2 * segment.n_rows * (1 - share)
            means += shifts * share
    return np.sqrt(squares / n_rows)


def elements_at(segment: Segment, array: str, places: Array, dtype: type) -> Array:
    """Return the elements at some ascending places that lie close together."""
    stretch = segment.read(array, int(places[0]), np.empty(places[-1] + 1 - places[0], dtype))
    return np.asarray(stretch[places - places[0]])
