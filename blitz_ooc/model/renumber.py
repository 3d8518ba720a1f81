"""A model under the feature ids of other data, whose columns may stand in another order."""

from dataclasses import replace

import numpy as np

from blitz_ooc.columns import ColumnSource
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
    last_id = source.shape.max_feature_id
    names = source.feature_names(np.arange(last_id + 1)) or ()
    ids = {name: feature for feature, name in enumerate(names)}
    outputs = [_renumbered(output, ids) for output in model.outputs]
    known = model.feature_ids_by_name() or {}
    has_moved = any(ids.get(canonical(name), feature) != feature for name, feature in known.items())
    runners_up = None if has_moved else model.runners_up  # They have no names to go by.
    return replace(model, max_feature_id=last_id, outputs=outputs, runners_up=runners_up)


def _renumbered(output: Output, ids: dict[str, int]) -> Output:
    names = [canonical(name) for name in output.names or ()]
    kept = sorted((k for k, name in enumerate(names) if name in ids), key=lambda k: ids[names[k]])
    features = np.array([ids[names[k]] for k in kept], np.uint64)
    return Output(output.intercept, features, output.weights[kept], [names[k] for k in kept])
