"""Giving fitted models the names of their features, and the encoding that those need."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource, FeatureNotes
from blitz_ooc.model.linear import Model, Output


def named(models: Sequence[Model], source: ColumnSource) -> list[Model]:
    """Return the models with what the source knows of their features, which it looks up once."""
    if not hasattr(source, "feature_notes"):
        return [_with_names(model, source) for model in models]
    ids = np.unique(np.concatenate([each.features for model in models for each in model.outputs]))
    notes: FeatureNotes | None = source.feature_notes(ids)
    return [_with_notes(model, ids, notes) if notes else model for model in models]


def _with_names(model: Model, source: ColumnSource) -> Model:
    outputs = [replace(each, names=source.feature_names(each.features)) for each in model.outputs]
    return replace(model, outputs=outputs)


def _with_notes(model: Model, ids: Array, notes: FeatureNotes) -> Model:
    outputs: list[Output] = []
    owners: set[int] = set()
    for output in model.outputs:
        places = ids.searchsorted(output.features)
        names, deviations = [notes.names[k] for k in places.tolist()], notes.deviations[places]
        is_finite = np.isfinite(deviations).all()
        outputs.append(replace(output, names=names, deviations=deviations if is_finite else None))
        owners.update(notes.owners[places].tolist())
    encoding = notes.encoding and notes.encoding.restricted_to(owners)
    model = replace(model, outputs=outputs, encoding=encoding)
    return model.with_classes(model.classes) if model.classes else model
