"""The loss's Hessian over the groups with weights: the cached Gram matrix, where that pays."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.solvers.conjugate_gradients import Product
from blitz_ooc.solvers.newton.head import has_far_mean, join_gram
from blitz_ooc.solvers.subproblem import Subproblem

_LEAST_ENTRIES = 10**5  # Below this, a product with the columns costs no more than calling it.
_LANES = 4  # So many entries of the matrix cost as much as one non-zero.
_MANY_STEPS = 30  # A solve that takes more may need the digits that float32 lacks.
_RIDGE = 1e-6  # Of the diagonal, which outweighs that rounding.
_STALE = 0.15  # The share of the rows' curvature that the matrix may miss.
_SLACK = 1.3  # Columns without a weight stay until the matrix is this much larger than it need be.


def hessian_of(subproblem: Subproblem, places: Array) -> Product:
    """As `Subproblem.hessian`, but the rows' curvatures may lag."""
    cache, entries = subproblem.workspace.gram, subproblem.lengths[places].sum()
    size = min(_SLACK * len(places), cache.capacity(precise=False))
    is_worthwhile = len(places) <= size and entries >= max(
        len(places) ** 2 / _LANES, _LEAST_ENTRIES
    )
    if subproblem.loss.is_coupled() or not is_worthwhile or subproblem.effort.steps >= _MANY_STEPS:
        return subproblem.hessian(places)
    if has_far_mean(subproblem, places):
        return subproblem.hessian(places)
    ids, curvatures = subproblem.block.ids[subproblem.columns], subproblem.model_curvatures()
    is_usable = cache.problem is subproblem.problem and not cache.precise
    if not is_usable or cache.drift(curvatures)[1] > _STALE:
        cache.reset(subproblem.problem, curvatures, precise=False)
    joining = places[~np.isin(ids[places], cache.ids)]
    cache.keep(np.isin(cache.ids, ids if len(cache.ids) + len(joining) <= size else ids[places]))
    members = join_gram(subproblem, ids.searchsorted(cache.ids), joining)
    slots = np.empty(len(ids), np.intp)
    slots[members] = np.arange(len(members))
    own, matrix = slots[places], cache.storage[: len(members), : len(members)]
    units = np.sqrt(cache.drift(curvatures)[0]) / cache.scales[own]
    ridges = _RIDGE * matrix.diagonal()[own] * units**2

    def product(vector: Array) -> Array:
        subproblem.workspace.work += matrix.size / _LANES
        scaled, spread = vector * units, np.zeros(len(members), np.float32)
        largest = np.abs(scaled).max() or 1.0
        spread[own] = scaled / largest
        return np.asarray(((matrix @ spread)[own] * (largest * units)) + ridges * vector)

    return product
