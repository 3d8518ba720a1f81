"""A few columns, row by row: the form in which a Gram matrix costs a step for each pair."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.rows.bend import Bend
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

    def add_gram(self, bend: Bend, outputs: Array, triangle: Array) -> None:
        """Add to the lower `triangle` of the Gram matrix of the first slots, with these `outputs`.

        After those it has a column of ones for each output.
        """
        if bend.shares is None:
            _add_gram(tuple(self), bend.weights, len(outputs), triangle)
        else:
            _add_coupled_gram(tuple(self), bend.weights, bend.shares.T.copy(), outputs, triangle)


def triangle_size(side: int) -> int:
    """Return the length of a `triangle` that `add_gram` takes. It is laid out row by row."""
    return side * (side + 1) // 2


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


@kernel
def _add_coupled_gram(
    matrix: tuple[Array, ...], row_weights: Array, shares: Array, outputs: Array, out: Array
) -> None:
    """Here `shares` has a row for each row."""
    (indptr, slots, values), one = matrix, np.uint64(1)
    n_slots, n_outputs = len(outputs), shares.shape[1]
    places = np.empty(n_slots + n_outputs, np.uint64)
    own, entries = np.empty(len(places), np.uint64), np.empty(len(places))
    pushes = np.empty(n_outputs)
    for row in range(len(row_weights)):
        if row_weights[row] == 0:
            continue
        count = 0
        for k in range(indptr[row], indptr[row + 1]):
            if slots[k] >= n_slots:
                break
            places[count], own[count] = slots[k], outputs[slots[k]]
            entries[count], count = values[k] if len(values) else 1.0, count + 1
        for output in range(n_outputs):
            places[count], own[count], entries[count] = n_slots + output, output, 1.0
            count += 1
        for j in range(np.uint64(count)):
            weight = row_weights[row] * entries[j] * shares[row, own[j]]
            for output in range(n_outputs):
                pushes[output] = -weight * shares[row, output]
            pushes[own[j]] += weight
            base = places[j] * (places[j] + one) >> one
            for k in range(j + one):
                out[base + places[k]] += pushes[own[k]] * entries[k]
