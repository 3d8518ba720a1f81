"""Giving fitted models what their source knows: names, an encoding, and the traits of its rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource, FeatureNotes
from blitz_ooc.model.linear import Model, Output, plain_label
from blitz_ooc.traits import event_rule


def named(models: Sequence[Model], source: ColumnSource) -> list[Model]:
    """Return the models with what the source knows of their features, which it looks up once."""
    traits = _traits_of(source, models[0].loss.couples_rows) if models else {}
    models = [replace(model, problem=model.problem | traits) for model in models]
    if not hasattr(source, "feature_notes"):
        return [_with_names(model, source) for model in models]
    ids = np.sort(np.concatenate([each.features for model in models for each in model.outputs]))
    ids = np.append(ids[:1], ids[1:][ids[1:] > ids[:-1]])  # `np.unique` takes 50 times as long.
    notes: FeatureNotes | None = source.feature_notes(ids)
    return [_with_notes(model, ids, notes) if notes else model for model in models]


def _traits_of(source: Any, uses_events: bool) -> dict[str, Any]:
    """Return what a model must know of its rows to read others alike, as part of its `problem`."""
    if (has_offsets := getattr(source, "has_offsets", None)) is None:
        has_offsets = getattr(source, "row_offsets", lambda: None)() is not None
    traits: dict[str, Any] = {"offsets": True} if has_offsets else {}
    if uses_events and (values := getattr(source, "event_values", ())):
        traits["events"] = [plain_label(each) for each in event_rule(values) or ()]
    return traits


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
