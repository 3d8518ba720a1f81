"""The GS-s rule as a maximum inner product search on an HNSW graph (§6 and App. B.1).

The graph holds dense vectors, which sparse columns are too long to be. It gets the columns of a
pivoted Cholesky factor R of the Gram matrix instead, whose inner products are the same if the
rank is small, and close otherwise.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import import_extra
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.solvers.greedy.gram_columns import GramColumns

_MAX_RANK = 62
_LINKS = 8
_BREADTH = 40
# Of one coordinate: its column of R, and four points, each in the graph and on its way there.
_BYTES_PER_RANK = 8 + 4 * (4 + 4)

# A coordinate has four points (eq. 20): it may fall or rise, on either side of zero.
_FALLS = np.array([1, 1, -1, -1])[:, None]
_SIDES = np.array([1, -1, 1, -1])[:, None]


class SteepestIndex:
    """Proposes coordinates with steep slopes. It takes about as much memory as `gram`, at most.

    After a move d from `weights`, the gradient is about `gradient` + RᵀRd. So a slope is the inner
    product of the query (β, Rd) with a point ±((gradient_j ± l1_j)/β, R_j)·scales_j.
    """

    def __init__(
        self,
        gram: GramColumns,
        weights: Array,
        gradient: Array,
        terms: SeparableTerms,
        scales: Array,
    ) -> None:
        hnswlib = import_extra("hnswlib", "hnsw", "--greedy-search hnsw")
        self._origin, self._bounds = weights.copy(), (terms.lower, terms.upper)
        rank = min(_MAX_RANK, gram.max_bytes // (_BYTES_PER_RANK * len(weights)))
        self._factor = _pivoted_cholesky(gram, scales, rank)
        slopes = _FALLS * (gradient + terms.l2 * weights + _SIDES * terms.l1) * scales
        self._beta = float(slopes[self._open_moves(weights)].max())
        self._live = np.where(_SIDES > 0, terms.upper, -terms.lower) > np.zeros(len(weights))
        kinds, coordinates = np.nonzero(self._live)
        points = np.empty((len(kinds), 1 + len(self._factor)), np.float32)
        points[:, 0] = slopes[self._live] / self._beta
        points[:, 1:] = (self._factor * scales).astype(np.float32).T[coordinates]
        points[:, 1:] *= _FALLS[kinds]
        self._graph = hnswlib.Index("ip", points.shape[1])
        self._graph.init_index(len(points), M=_LINKS, ef_construction=_BREADTH, random_seed=0)
        # With more threads, the graph would depend on their timing.
        self._graph.add_items(points, np.flatnonzero(self._live), num_threads=1)
        self._graph.set_ef(_BREADTH)

    def search(self, weights: Array, count: int) -> Array:
        """Return up to `count` coordinates that seem steepest at `weights`."""
        live = self._open_moves(weights)
        for label in np.flatnonzero(live != self._live):
            (self._graph.unmark_deleted if live.flat[label] else self._graph.mark_deleted)(label)
        self._live = live
        moved = np.flatnonzero(weights != self._origin)
        shift = self._factor[:, moved] @ (weights[moved] - self._origin[moved])
        query = np.append(1.0, shift / self._beta)
        try:
            labels, _ = self._graph.knn_query(query, min(count, int(live.sum())), num_threads=1)
        except RuntimeError:  # Its way of saying that it reached fewer points than were asked for.
            return np.empty(0, np.int64)
        return np.asarray(labels[0].astype(np.int64) % len(weights))

    def _open_moves(self, weights: Array) -> Array:
        """Return the subset of points to search: B_t of eqs. 20 and 38."""
        falls, rises = weights > self._bounds[0], weights < self._bounds[1]
        above, below = weights > 0, weights < 0
        return np.array([falls & above, falls & ~above, rises & ~below, rises & below])


def _pivoted_cholesky(gram: GramColumns, scales: Array, max_rank: int) -> Array:
    """Return R with RᵀR ≈ G, taking first the rescaled columns that are least explained."""
    factor = np.zeros((max_rank, len(scales)))
    unexplained = np.array(gram.diagonal, float)
    for rank in range(max_rank):
        pivot = int(np.argmax(unexplained * scales**2))
        if unexplained[pivot] * scales[pivot] ** 2 < 1e-5:
            return factor[:rank]
        residual = gram.column(pivot) - factor[:rank, pivot] @ factor[:rank]
        factor[rank] = residual / np.sqrt(unexplained[pivot])
        unexplained -= factor[rank] ** 2
    return factor
