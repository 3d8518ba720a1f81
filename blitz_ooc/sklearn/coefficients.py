"""A model's outputs as scikit-learn's arrays, and the model that such arrays stand for.

The arrays have a column for each of the data's. A table with categories has features that are
not its columns, and its arrays have a column for each feature with a weight.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Column
from blitz_ooc.errors import DataError
from blitz_ooc.model import Model, Output, Report

_TOO_WIDE = "the ids are too large for a coef_; see model_.outputs"


@dataclass(frozen=True, eq=False)
class CoefficientColumns:
    """The features that the columns of `coef_` are. Without `ids`, column j is feature j."""

    count: int
    names: Sequence[str] | None = None
    ids: Array | None = None

    @classmethod
    def of(cls, models: Sequence[Model], n_features: int, names: Any) -> Self:
        if not any(model.needs_table for model in models):
            return cls(n_features, names)
        outputs = (output for model in models for output in model.outputs)
        pairs = (zip(each.features.tolist(), each.names or (), strict=True) for each in outputs)
        used = dict(sorted(itertools.chain(*pairs)))
        return cls(len(used), list(used.values()), np.array(list(used), np.uint64))

    def table(self, outputs: Sequence[Output]) -> Any:
        """Return a sparse row of weights for each output."""
        if self.count >= 2**63:
            raise AttributeError(_TOO_WIDE)
        features = np.concatenate([output.features for output in outputs])
        places = features if self.ids is None else self.ids.searchsorted(features)
        starts = np.cumsum([0, *(len(output.features) for output in outputs)])
        weights = np.concatenate([output.weights for output in outputs])
        shape = len(outputs), self.count
        return sparse.csr_array((weights, places.astype(np.int64), starts), shape)

    def dense(self, outputs: Sequence[Output]) -> Array:
        """Return the same as an array. Hashed ids can make that far larger than the model."""
        try:
            return np.asarray(self.table(outputs).toarray())
        except (MemoryError, ValueError):
            raise AttributeError(_TOO_WIDE) from None

    def outputs(self, coefficients: Any, intercepts: Any) -> list[Output]:
        """Undo `table` or `dense`."""
        if not sparse.issparse(coefficients):
            coefficients = np.atleast_2d(np.asarray(coefficients, float))
        table, intercepts = sparse.csr_array(coefficients), np.ravel(intercepts).astype(float)
        if table.shape[1:] != (self.count,) or len(intercepts) not in (1, table.shape[0]):
            raise DataError(
                f"coef_ has shape {table.shape} and intercept_ {intercepts.shape}, but there must "
                f"be {self.count} columns, and an intercept for each row"
            )
        if not (np.isfinite(table.data).all() and np.isfinite(intercepts).all()):
            raise DataError("coef_ and intercept_ must be finite")
        (table := table.copy()).sum_duplicates()
        table.eliminate_zeros()
        spans = (slice(*pair) for pair in itertools.pairwise(table.indptr))
        return [
            self._output(intercept, table.indices[span], table.data[span])
            for intercept, span in zip(np.resize(intercepts, table.shape[0]), spans, strict=True)
        ]

    def _output(self, intercept: float, places: Array, weights: Array) -> Output:
        names = None if self.names is None else [self.names[k] for k in places.tolist()]
        return Output(intercept, places if self.ids is None else self.ids[places], weights, names)


def contrasted(outputs: Sequence[Output]) -> Sequence[Output]:
    """A softmax of two classes has two outputs, where scikit-learn expects their difference."""
    return [Output.mixed(outputs, (-1, 1))] if len(outputs) == 2 else outputs


def with_outputs(model: Model, outputs: Sequence[Output]) -> Model:
    """Return the model whose `contrasted` outputs are these. If they are new, it has no report."""
    present = contrasted(model.outputs)
    if all(map(_are_equal, outputs, present)):
        return model
    if len(present) < len(model.outputs):
        outputs = [
            replace(
                outputs[0], intercept=outputs[0].intercept * half, weights=outputs[0].weights * half
            )
            for half in (-0.5, 0.5)
        ]
    encoding, last = model.encoding, max(int(each.features.max(initial=0)) for each in outputs)
    if encoding is not None and not model.needs_table:  # It has only the columns that were in use.
        pairs = (zip(each.features.tolist(), each.names or (), strict=False) for each in outputs)
        columns = {feature: Column(feature, name) for feature, name in itertools.chain(*pairs)}
        columns |= {column.id: column for column in encoding.columns if column.id in columns}
        encoding = replace(encoding, columns=tuple(sorted(columns.values())))
    width = max(model.max_feature_id, last)
    return replace(model, outputs=outputs, report=Report(), encoding=encoding, max_feature_id=width)


def _are_equal(first: Output, second: Output) -> bool:
    difference = Output.mixed([first, second], (1, -1))
    return not (difference.intercept or difference.weights.any())
