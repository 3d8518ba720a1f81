"""Harrell's concordance of risks with censored times, in O(n log n)."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import kernel

ROW_BYTES = 80  # A row's four numbers, its rank, its place in two sorts and its node of the tree.


def concordance(times: Array, events: Array, weights: Array, risks: Array) -> float | None:
    """Return the share of comparable pairs in which the row that failed first has the greater risk.

    An event is comparable with every later time, and with a censored row at its own. A tie of
    risks counts half, and a pair weighs the product of its rows' weights.
    """
    order = risks.argsort()
    ranks = np.empty(len(risks), np.int64)
    ranks[order] = np.append(0, np.diff(risks[order]) > 0).cumsum()
    del order
    order = np.lexsort((events, -times))
    # A power of two keeps sums of whole weights exact, and products of any within range.
    weights = np.ldexp(weights, -np.frexp(weights.max())[1])
    tree = np.zeros(ranks.max() + 2)
    agreeing, comparable = _count_pairs(order, times, events, weights, ranks, tree)
    return min(agreeing / comparable, 1.0) if comparable > 0 else None


@kernel
def _count_pairs(
    order: Array, times: Array, events: Array, weights: Array, ranks: Array, tree: Array
) -> tuple[float, float]:
    """Go back in time. `tree` is Fenwick's, over the ranks of the rows that outlast this one."""
    agreeing = comparable = outlasting = 0.0
    n_entered = 0
    for row in order:
        if not events[row]:
            continue
        while times[order[n_entered]] > times[row] or not events[order[n_entered]]:
            other = order[n_entered]
            node = ranks[other] + 1
            while node < len(tree):
                tree[node] += weights[other]
                node += node & -node
            outlasting += weights[other]
            n_entered += 1
        for node in (ranks[row], ranks[row] + 1):  # Those below, and those not above.
            while node > 0:
                agreeing += weights[row] * tree[node] / 2
                node -= node & -node
        comparable += weights[row] * outlasting
    return agreeing, comparable
