"""A model under the feature ids of other data, whose columns may stand in another order."""

import math
from dataclasses import replace

import numpy as np

from blitz_ooc.columns import ColumnSource
from blitz_ooc.encoding import FIRST_HASHED_ID
from blitz_ooc.model.linear import Model, Output
from blitz_ooc.names import canonical


def renumbered(model: Model, source: ColumnSource) -> Model:
    """Return the model with the source's id for each name, and without the names that it lacks.

    If either has no names, then ids are all that there is to go by, and the model stays as it is.
    """
    is_named = source.feature_names(np.empty(0, np.uint64)) is not None
    if not (is_named and model.feature_ids_by_name() and source.shape.n_columns):
        return model
    model.require_distinct_names()
    last_id, every = source.shape.max_feature_id, getattr(source, "all_feature_names", None)
    names = every() if every else source.feature_names(np.arange(last_id + 1))
    ids = {name: feature for feature, name in enumerate(names or ())}
    first_hashed = FIRST_HASHED_ID if model.encoding else math.inf  # Those are the same everywhere.
    moves = {
        feature: feature if feature >= first_hashed else ids.get(canonical(name))
        for output in model.outputs
        for feature, name in zip(output.features.tolist(), output.names or (), strict=True)
    }
    outputs = [_renumbered(output, moves) for output in model.outputs]
    has_moved = any(new not in (None, old) for old, new in moves.items())
    runners_up = None if has_moved else model.runners_up  # They have no names to go by.
    return replace(model, max_feature_id=last_id, outputs=outputs, runners_up=runners_up)


def _renumbered(output: Output, moves: dict[int, int | None]) -> Output:
    moved = (moves[feature] for feature in output.features.tolist())
    kept = sorted((new, k) for k, new in enumerate(moved) if new is not None)
    features, places = np.array([new for new, _ in kept], np.uint64), [k for _, k in kept]
    names = [canonical(output.names[k]) for k in places] if output.names else []
    return Output(output.intercept, features, output.weights[places], names)
