"""The whole Hessian of a few weights under a softmax.

Unpenalised weights need it. A class that some level lacks leaves directions with next to no
curvature, along which conjugate gradients leap too far, and then never settle to rounding.
"""

from collections.abc import Iterator

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.tiled.matrix import RowMatrix, triangle_size
from blitz_ooc.solvers.condensed import triangle
from blitz_ooc.solvers.condensed.intercepts import Intercepts
from blitz_ooc.solvers.subproblem import Subproblem

_CHUNK = 2**17  # Entries that are put in rows at once.
_LONGEST_ROW = 300  # On average. Beyond it, the matrix costs over 60 products with the Hessian.


def is_affordable(subproblem: Subproblem, places: Array) -> bool:
    """Whether the Hessian of these places is quickly formed."""
    return bool(subproblem.lengths[places].sum() <= _LONGEST_ROW * subproblem.rows.n_rows)


def class_model(subproblem: Subproblem, places: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the Hessian and the slopes of unit columns, with the intercepts minimised out."""
    size, scales = len(places), 1 / subproblem.terms.norms[places]
    gram, matrix = _gram(subproblem, places), np.empty((size, size))
    sums, totals = triangle.border(gram, size, subproblem.problem.n_outputs)
    intercepts = Intercepts(sums, totals, subproblem.problem.intercept)
    triangle.centred_square(gram, sums, intercepts.means, scales, matrix, subproblem.workspace.team)
    return matrix, intercepts.centred(slopes, subproblem.point.dual_sum.ravel()) * scales


def _gram(subproblem: Subproblem, places: Array) -> Array:
    assert subproblem.outputs is not None
    bend = subproblem.loss.bend(subproblem.point, subproblem.floor)
    outputs = subproblem.outputs[places].astype(np.int32)
    gram = np.zeros(triangle_size(len(places) + subproblem.problem.n_outputs))
    for rows, matrix in _by_rows(subproblem, places):
        matrix.add_gram(bend.take(rows), outputs, gram)
        subproblem.workspace.work += float(np.square(np.diff(matrix.indptr)).sum()) / 2
    return gram


def _by_rows(subproblem: Subproblem, places: Array) -> Iterator[tuple[slice, RowMatrix]]:
    """Yield the rows a chunk at a time, with a slot for each place."""
    (indptr, indices, data), n_rows = subproblem.block.as_sparse().entries, subproblem.rows.n_rows
    columns = subproblem.columns[places]
    pending, start = [(int(indptr[j]), int(indptr[j + 1])) for j in columns], 0
    while start < n_rows:
        length = min(n_rows - start, 2**16)
        while True:
            last = indices.dtype.type(start + length - 1)
            counts = np.array([indices[a:b].searchsorted(last, "right") for a, b in pending])
            if length == 1 or counts.sum() <= _CHUNK:
                break
            length = max(int(0.9 * length * _CHUNK / counts.sum()), 1)
        spans = [slice(a, a + count) for (a, _), count in zip(pending, counts, strict=True)]
        rows = np.concatenate([indices[span] for span in spans]) - indices.dtype.type(start)
        order = rows.astype(np.uint16).argsort(kind="stable")
        values = np.concatenate([data[span] for span in spans], dtype=float)[order]
        slots = np.arange(len(places), dtype=np.uint32).repeat(counts)[order]
        ends = np.append(0, np.bincount(rows, minlength=length).cumsum())
        yield slice(start, start := start + length), RowMatrix(ends, slots, values)
        pending = [(span.stop, b) for span, (_, b) in zip(spans, pending, strict=True)]
