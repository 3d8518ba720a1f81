"""Scoring blocks of rows or of columns against every output of a model at once."""

import numpy as np

from blitz_ooc.arrays import Array, RowBlock
from blitz_ooc.model.linear import Model
from blitz_ooc.runtime.jit import kernel

_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing spreads any pattern of ids.


class Scorer:
    """A model's weights by feature. Ids are hashed, since they may be as large as 2⁶⁴ − 1."""

    def __init__(self, model: Model) -> None:
        outputs = model.outputs
        ids = np.concatenate([output.features for output in outputs])
        order = ids.argsort(kind="stable")
        self.features, starts = np.unique(ids[order], return_index=True)
        self.intercepts = np.array([output.intercept for output in outputs])
        self._starts = np.append(starts, len(ids))
        self._weights = np.concatenate([output.weights for output in outputs])[order]
        counts = [len(output.features) for output in outputs]
        self._outputs = np.repeat(np.arange(len(outputs)), counts)[order]
        bits = max((4 * len(self.features)).bit_length(), 16)
        self._shift = np.uint64(64 - bits)
        self._table = np.full(2**bits, -1, np.int32)
        _fill_table(self.features, self._shift, self._table)

    def empty_scores(self, n_rows: int) -> Array:
        """Return the scores of rows without features, a column for each output."""
        return np.tile(self.intercepts, (n_rows, 1))

    def score_rows(self, block: RowBlock) -> Array:
        """Return the scores of a block of rows."""
        scores = self.empty_scores(len(block.labels))
        table = (self.features, self._shift, self._table)
        weights = (self._starts, self._outputs, self._weights)
        _add_rows(block.indptr, block.ids, block.values, *table, *weights, scores)
        return scores

    def add_columns(
        self,
        entries: tuple[Array, Array, Array, Array],
        slots: Array,
        first_row: int,
        scores: Array,
    ) -> None:
        """Add columns, as starts, stops, rows and values. Column k is `features[slots[k]]`."""
        _add_columns(*entries, slots, self._starts, self._outputs, self._weights, first_row, scores)


@kernel
def _fill_table(features: Array, shift: np.uint64, table: Array) -> None:
    for slot in range(len(features)):
        place = np.int64((features[slot] * _GOLDEN_RATIO) >> shift)
        while table[place] >= 0:
            place = (place + 1) & (len(table) - 1)
        table[place] = slot


@kernel
def _add_rows(
    indptr: Array,
    ids: Array,
    values: Array,
    features: Array,
    shift: np.uint64,
    table: Array,
    starts: Array,
    outputs: Array,
    weights: Array,
    scores: Array,
) -> None:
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
    firsts: Array,
    stops: Array,
    indices: Array,
    data: Array,
    slots: Array,
    starts: Array,
    outputs: Array,
    weights: Array,
    first_row: int,
    scores: Array,
) -> None:
    for column, slot in enumerate(slots):
        for entry in range(firsts[column], stops[column]):
            row = np.int64(indices[entry]) - first_row
            if 0 <= row < len(scores):
                for k in range(starts[slot], starts[slot + 1]):
                    scores[row, outputs[k]] += weights[k] * data[entry]
