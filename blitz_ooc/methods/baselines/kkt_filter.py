"""The KKT filter of Li et al.: a worker keeps to itself what seems too small to move a weight."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.sparse.products import Panel
from blitz_ooc.distributed.rows import SharedStream
from blitz_ooc.streaming.fits import Fit, Support
from blitz_ooc.streaming.stream import ScannedBlock

_MARGIN = 0.1  # δ, over λ.
_ENTRY = np.dtype([("id", "u4"), ("value", "f8")])  # An id is a place within a block.


def filtered_scan(
    stream: SharedStream, panel: Panel, fit: Fit, at: Support
) -> Iterator[ScannedBlock]:
    """Make a pass in which the gradient at the weights `at` is the sum of what workers send."""
    weighting, problem = stream.weighting, fit.problem
    share = weighting.totals[weighting.peers.rank] / weighting.total
    own_sum = float(panel[0].sum()) if problem.intercept else 0.0
    for visit in stream.scan_own(panel):
        statistics = visit.statistics[weighting]
        terms = problem.penalty.on(statistics, fit.strength)
        # Centring sharpens each worker's estimate, and cancels in their sum.
        means = statistics.means - (0 if statistics.centres is None else statistics.centres)
        own = visit.correlations[0] - own_sum * means
        with np.errstate(invalid="ignore"):  # A worker without weight has 0·∞, and sends nothing.
            is_large = terms.pulls(own) > share * (1 - _MARGIN) * terms.l1
        places = np.flatnonzero(is_large | (at.weights_of(visit.ids) != 0))
        entries = _entries(places, own[places])
        summed = weighting.peers.merge(entries, _add, len(own))
        gradient = np.zeros((1, len(own)))
        gradient[0, summed["id"]] = summed["value"]
        yield replace(visit, correlations=gradient)


def _entries(places: Array, values: Array) -> Array:
    entries = np.empty(len(places), _ENTRY)
    entries["id"], entries["value"] = places, values
    return entries


def _add(parts: Sequence[Array]) -> Array:
    entries = np.concatenate(parts)
    places, numbers = np.unique(entries["id"], return_inverse=True)
    return _entries(places, np.bincount(numbers, entries["value"]))
