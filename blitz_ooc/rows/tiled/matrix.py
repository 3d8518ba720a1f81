"""A few columns, row by row: the form in which a Gram matrix costs a step for each pair."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import inline_kernel, kernel
from blitz_ooc.runtime.lanes import prefetch

_AHEAD = 24  # Entries. A Gram matrix is far larger than a cache; this saves a third of its time.


class RowMatrix(NamedTuple):
    """Row i has `values` at `slots[indptr[i]:indptr[i + 1]]`, which ascend. No values are ones."""

    indptr: Array
    slots: Array
    values: Array

    @classmethod
    def stacked(cls, parts: Sequence["RowMatrix"]) -> "RowMatrix":
        """Return the rows of all parts."""
        lengths = np.concatenate([[0], *(np.diff(part.indptr) for part in parts)])
        slots = np.concatenate([np.empty(0, np.uint32), *(part.slots for part in parts)])
        values = np.empty(0)
        if any(len(part.values) for part in parts):
            each = [p.values if len(p.values) else np.ones(len(p.slots)) for p in parts]
            values = np.concatenate(each)
        return cls(lengths.cumsum(), slots, values)

    def take(self, rows: Array) -> "RowMatrix":
        """Return some rows."""
        indptr = np.append(0, (self.indptr[rows + 1] - self.indptr[rows]).cumsum())
        values = np.empty(indptr[-1] if len(self.values) else 0)
        taken = RowMatrix(indptr, np.empty(indptr[-1], np.uint32), values)
        _take(tuple(self), rows, tuple(taken))
        return taken

    def add_gram(self, row_weights: Array, n_slots: int, triangle: Array) -> None:
        """Add the Gram matrix of the first slots and a column of ones to its lower `triangle`."""
        _add_gram(tuple(self), row_weights, n_slots, triangle)


def triangle_size(n_slots: int) -> int:
    """Return the length of the `triangle` that `add_gram` takes. It is laid out row by row."""
    return (n_slots + 1) * (n_slots + 2) // 2


@inline_kernel
def _foresee(slots: Array, k: np.uint64, triangle: Array) -> None:
    """Fetch what entry k will add to, if the entries before it are of its row."""
    slot, one = np.uint64(slots[k]), np.uint64(1)
    base = slot * (slot + one) >> one
    prefetch(triangle, base)
    for back in range(4):
        prefetch(triangle, base + slots[k - min(np.uint64(back), k)])


@kernel
def _take(matrix: tuple[Array, ...], rows: Array, taken: tuple[Array, ...]) -> None:
    (indptr, slots, values), (_, new_slots, new_values), place = matrix, taken, np.uint64(0)
    for row in rows:
        for k in range(np.uint64(indptr[row]), np.uint64(indptr[row + 1])):
            new_slots[place] = slots[k]
            if len(values):
                new_values[place] = values[k]
            place += np.uint64(1)


@kernel
def _add_gram(matrix: tuple[Array, ...], row_weights: Array, n_slots: int, out: Array) -> None:
    (indptr, slots, values), one, total = matrix, np.uint64(1), 0.0
    last = np.uint64(n_slots * (n_slots + 1) // 2)
    for row in range(len(row_weights)):
        weight, start = row_weights[row], np.uint64(indptr[row])
        if weight == 0:
            continue
        total, full = total + weight, start  # Up to `full`, the row has every slot from 0 on.
        for k in range(start, np.uint64(indptr[row + 1])):
            _foresee(slots, min(k + np.uint64(_AHEAD), np.uint64(len(slots) - 1)), out)
            slot = np.uint64(slots[k])
            if slot >= np.uint64(n_slots):
                break
            base = slot * (slot + one) >> one
            if not len(values):
                out[last + slot] += weight
                for other in range(start, k + one):
                    out[base + slots[other]] += weight
                continue
            product = weight * values[k]
            out[last + slot] += product
            full += np.uint64(slot == k - start)
            for place in range(full - start):  # Dense columns, in a loop that vectorises.
                out[base + place] += product * values[start + place]
            for other in range(full, k + one):
                out[base + slots[other]] += product * values[other]
    out[-1] += total
