"""Scoring a table whose cells must first become features: in a frame, or in another store."""

from dataclasses import replace
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Encoding, Kind
from blitz_ooc.errors import DataError
from blitz_ooc.model.linear import Model, Output, no_offsets
from blitz_ooc.model.scorer import Scorer, add_offsets
from blitz_ooc.names import positions_by_name
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.encoding.levels import sampled_ids, warn_of_new_levels
from blitz_ooc.readers.encoding.plan import missing_ids
from blitz_ooc.readers.reader import open_rows
from blitz_ooc.readers.tokens import shown
from blitz_ooc.runtime.memory import Budget, available_memory
from blitz_ooc.traits import OFFSET

_REMEDY = "give the table itself, or convert it with the flags of the model's store"


def frame_scores(model: Model, X: Any, with_offsets: bool) -> Array:
    """Return a column of scores for each output, with or without the offsets in X's column."""
    options, budget, known = ReadOptions(threads=1), Budget(available_memory()), model.encoding
    if not X.shape[0]:
        return np.empty((0, len(model.outputs)))
    if known and not with_offsets:
        known = replace(known, offset=None, exposure=None)
    with open_rows(
        (X, None), options, budget, need_labels=False, known=known, is_frozen=True
    ) as rows:
        if with_offsets and OFFSET.vector not in rows.trait_vectors:
            raise no_offsets()
        rows.reserve("predict with this model", row_bytes=8 * len(model.outputs))
        scanned = rows.scan(Scorer(model).score_rows)
        return np.concatenate([add_offsets(scores, batch.traits) for batch, scores in scanned])


def fitted_to(model: Model, theirs: Encoding | None) -> Model:
    """Return a model that scores a store's features as this one scores the table behind them.

    The store may have filled missing numbers with other means. The weights of `NAME:missing`
    make up for that. Any other difference is refused.
    """
    own = model.encoding
    if own is None or (theirs is None and not model.has_hashed_features):
        return model
    if theirs is None:
        raise DataError(f"the model has features that the store's input had not; {_REMEDY}")
    _check_alike(own, theirs)
    stored, crossed = {c.name: c for c in theirs.columns}, {n for pair in own.crosses for n in pair}
    outputs = list(model.outputs)
    for column in own.columns:
        other = stored[column.name]
        warn_of_new_levels(column, sampled_ids(other.sample))
        if not (column.kind.is_numeric and other.has_missing):
            continue
        fill, other_fill = own.fill_of(column), theirs.fill_of(other)
        if fill is None or (fill != other_fill and column.name in crossed):
            raise DataError(
                f"the store has filled the missing numbers of column {shown(column.name)} in "
                "another way than the model's; give the table itself"
            )
        ids = missing_ids([column, other]).tolist()
        outputs = [_refilled(each, column.id, ids, fill - (other_fill or 0)) for each in outputs]
    return replace(model, outputs=outputs)


def _check_alike(own: Encoding, theirs: Encoding) -> None:
    places = positions_by_name((c.name for c in own.columns), [c.name for c in theirs.columns])
    for column, place in zip(own.columns, places.tolist(), strict=True):
        kind = theirs.columns[place].kind
        if kind != column.kind and not (kind.has_levels and column.kind.has_levels):
            raise DataError(
                f"column {shown(column.name)} is of the kind {kind} in the store, but "
                f"{column.kind} in the model; {_REMEDY}"
            )
        if kind == Kind.TEXT and theirs.ngrams < own.ngrams:
            raise DataError(f"the model has --ngrams {own.ngrams}, and the store fewer; {_REMEDY}")
    if (name := own.exposure or own.offset) and name == (
        theirs.offset if own.exposure else theirs.exposure
    ):
        raise DataError(
            f"column {shown(name)} is the offset of one of the model and the store, and the "
            f"exposure of the other; {_REMEDY}"
        )
    for pair in own.crosses:
        if pair not in theirs.crosses and pair[::-1] not in theirs.crosses:
            raise DataError(f"the store lacks the model's cross {shown(':'.join(pair))}; {_REMEDY}")


def _refilled(output: Output, column: int, missing: list[int], shortfall: float) -> Output:
    """Move the weight of `NAME:missing` to the store's id, and add what its fill falls short by."""
    weights = dict(zip(output.features.tolist(), output.weights.tolist(), strict=True))
    weights[missing[1]] = weights.pop(missing[0], 0.0) + weights.get(column, 0.0) * shortfall
    features = sorted(weights)
    return Output(
        output.intercept, np.array(features, np.uint64), np.array([*map(weights.get, features)])
    )
