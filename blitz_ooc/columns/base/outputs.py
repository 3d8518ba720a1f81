"""Products with a block's columns, where each has a weight in one of several outputs.

A vector over rows then has a row for each output. A column may be named once for each.
"""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.block import ColumnBlock
from blitz_ooc.columns.base.panel import WIDE, Panel
from blitz_ooc.runtime.threads import Team

_PANEL_WORK = 2.5  # A non-zero against `WIDE` vectors costs as much as against so many, singly.
_PANEL_COLUMNS = 2**13  # At once, to bound the products that are not asked for.


def places_by_output(outputs: Array) -> list[tuple[int, Array]]:
    """Return each output that is named, with the places that name it."""
    order = outputs.argsort(kind="stable")
    found, starts = np.unique(outputs[order], return_index=True)
    return list(zip(found.tolist(), np.split(order, starts[1:]), strict=False))


def correlate_outputs(
    block: ColumnBlock, columns: Array, outputs: Array, vectors: Array, team: Team
) -> Array:
    """Return each column's product with its output's vector."""
    sums, is_used = np.empty(len(columns)), np.zeros(len(block.ids), bool)
    is_used[columns] = True
    used, (count, n_rows) = np.flatnonzero(is_used), vectors.shape
    together = _PANEL_WORK * -(-count // WIDE) * (block.counts(used).sum() + WIDE * n_rows)
    if block.counts(columns).sum() <= together:
        for output, places in places_by_output(outputs):
            sums[places] = block.correlate(columns[places], vectors[output], team)
        return sums
    panel, table = Panel(n_rows, count), np.empty((count, len(block.ids)))
    panel.put(0, vectors)

    def work(run: Array) -> None:
        table[:, run] = panel.correlate(block, run)

    team.map(work, np.array_split(used, max(len(used) // _PANEL_COLUMNS, 8 * team.size)))
    return np.asarray(table[outputs, columns])


def accumulate_outputs(
    block: ColumnBlock, columns: Array, outputs: Array, weights: Array, scores: Array, team: Team
) -> None:
    """Add each column, times its weight, to its output's scores."""
    for output, places in places_by_output(outputs):
        block.accumulate(columns[places], weights[places], scores[output], team)


def accumulate_table(
    block: ColumnBlock, columns: Array, table: Array, scores: Array, team: Team
) -> None:
    """Do the same, given a row of weights for each output. One output's scores are a vector."""
    for weights, own in zip(table, np.atleast_2d(scores), strict=True):
        used = np.flatnonzero(weights)
        block.accumulate(columns[used], weights[used], own, team)
