"""The deviance of a model's predictions, as its loss has it."""

from dataclasses import fields

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import ModelError
from blitz_ooc.losses.base.loss import Loss
from blitz_ooc.model.linear import Model
from blitz_ooc.rows.resident import ResidentRows


def total_deviance(model: Model, scores: Array, labels: Array, weights: Array) -> float:
    """Return the weighted sum over some rows, whose scores have their offsets in them."""
    names = {each.name for each in fields(model.loss)} - {each.name for each in fields(Loss)}
    for name in names:
        if not isinstance(model.problem.get(name), int | float):
            raise ModelError(f"the model's 'problem.{name}' must be a number; restore the model")
    counted = np.flatnonzero(weights)
    rows = ResidentRows(len(counted), weights[counted])
    loss = model.loss(labels[counted], rows, **{name: model.problem[name] for name in names})
    with np.errstate(over="ignore", invalid="ignore"):
        return float(loss.score(scores[counted]) * rows.total)
