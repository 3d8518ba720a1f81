"""Scoring blocks of rows or of columns against every output of a model at once."""

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.model.linear import Model
from blitz_ooc.runtime.jit import kernel
from blitz_ooc.traits import OFFSET, Traits

_Arrays = tuple[Array, ...]
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads any pattern of ids.


class Scorer:
    """A model's weights by feature. Ids are hashed, since they may be as large as 2⁶⁴ − 1."""

    def __init__(self, model: Model) -> None:
        outputs = model.outputs
        ids = np.concatenate([output.features for output in outputs])
        order = ids.argsort(kind="stable")
        self.features, starts = np.unique(ids[order], return_index=True)
        self.intercepts = np.array([output.intercept for output in outputs])
        counts = [len(output.features) for output in outputs]
        owners = np.repeat(np.arange(len(outputs)), counts)[order]
        weights = np.concatenate([output.weights for output in outputs])[order]
        # Where each feature's weights start, and each weight's output and value.
        self._model = np.append(starts, len(ids)), owners, weights
        bits = max((4 * len(self.features)).bit_length(), 16)
        self._hashed = self.features, np.uint64(64 - bits), np.full(2**bits, -1, np.int32)
        _fill_table(*self._hashed)

    def score_rows(self, block: RowBlock) -> Array:
        """Return the scores of a block of rows, a column for each output."""
        scores = np.tile(self.intercepts, (len(block.labels), 1))
        _add_rows((block.indptr, block.ids, block.values), *self._hashed, self._model, scores)
        return scores

    def add_columns(self, entries: _Arrays, slots: Array, first_row: int, scores: Array) -> None:
        """Add columns, as starts, stops, rows and values. Column k is `features[slots[k]]`."""
        _add_columns(entries, slots, self._model, first_row, scores)


def add_offsets(scores: Array, traits: Traits) -> Array:
    """Add the rows' offsets, if they have any, to every output's scores, in place."""
    if OFFSET.vector in traits:
        with np.errstate(over="ignore"):
            scores += traits[OFFSET.vector][:, None]
    return scores


@kernel
def _fill_table(features: Array, shift: np.uint64, table: Array) -> None:
    for slot in range(len(features)):
        place = np.int64((features[slot] * _GOLDEN_RATIO) >> shift)
        while table[place] >= 0:
            place = (place + 1) & (len(table) - 1)
        table[place] = slot


@kernel
def _add_rows(
    rows: _Arrays, features: Array, shift: np.uint64, table: Array, model: _Arrays, scores: Array
) -> None:
    indptr, ids, values = rows
    starts, outputs, weights = model
    for row in range(len(scores)):
        for entry in range(indptr[row], indptr[row + 1]):
            place = np.int64((ids[entry] * _GOLDEN_RATIO) >> shift)
            while table[place] >= 0 and features[table[place]] != ids[entry]:
                place = (place + 1) & (len(table) - 1)
            slot = table[place]
            if slot >= 0:
                for k in range(starts[slot], starts[slot + 1]):
                    scores[row, outputs[k]] += weights[k] * values[entry]


@kernel
def _add_columns(
    entries: _Arrays, slots: Array, model: _Arrays, first_row: int, scores: Array
) -> None:
    firsts, stops, indices, data = entries
    starts, outputs, weights = model
    for column, slot in enumerate(slots):
        for entry in range(firsts[column], stops[column]):
            row = np.int64(indices[entry]) - first_row
            if 0 <= row < len(scores):
                for k in range(starts[slot], starts[slot + 1]):
                    scores[row, outputs[k]] += weights[k] * data[entry]
