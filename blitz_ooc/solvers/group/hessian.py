"""The loss's Hessian over the groups with weights: the cached Gram matrix, where that pays."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.solvers.conjugate_gradients import Product
from blitz_ooc.solvers.newton.head import join_gram
from blitz_ooc.solvers.subproblem import Subproblem

_LEAST_ENTRIES = 10**5  # Below this, a product with the columns costs no more than calling it.
_STALE = 0.15  # The share of the rows' curvature that the matrix may miss.
_SLACK = 1.3  # Columns without a weight stay until the matrix is this much larger than it need be.


def hessian_of(subproblem: Subproblem, places: Array) -> Product:
    """As `Subproblem.hessian`, but the rows' curvatures may lag."""
    cache, entries = subproblem.workspace.gram, subproblem.lengths[places].sum()
    size = _SLACK * len(places)
    if subproblem.loss.is_coupled() or size > cache.capacity(precise=True):
        return subproblem.hessian(places)
    if entries < max(size**2, _LEAST_ENTRIES):
        return subproblem.hessian(places)
    ids, curvatures = subproblem.block.ids[subproblem.columns], subproblem.model_curvatures()
    is_usable = cache.problem is subproblem.problem and cache.precise
    if not is_usable or cache.drift(curvatures)[1] > _STALE:
        cache.reset(subproblem.problem, curvatures, precise=True)
    joining = places[~np.isin(ids[places], cache.ids)]
    cache.keep(np.isin(cache.ids, ids if len(cache.ids) + len(joining) <= size else ids[places]))
    members = join_gram(subproblem, ids.searchsorted(cache.ids), joining)
    slots = np.empty(len(ids), np.intp)
    slots[members] = np.arange(len(members))
    own, matrix = slots[places], cache.storage[: len(members), : len(members)]
    units = np.sqrt(cache.drift(curvatures)[0]) / cache.scales[own]

    def product(vector: Array) -> Array:
        subproblem.workspace.work += matrix.size / 4
        spread = np.zeros(len(members))
        spread[own] = vector * units
        return np.asarray((matrix @ spread)[own] * units)

    return product
