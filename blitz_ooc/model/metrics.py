"""How well a model predicts, summed over blocks of rows. A row counts by its weight."""

import math
from collections.abc import Iterable
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.model.auc import RocArea
from blitz_ooc.model.linear import Model, plain_label

Metrics: TypeAlias = dict[str, float | None]


@dataclass(frozen=True)
class ScoredRows:
    """Consecutive rows' scores, a column for each output, with their labels and weights."""

    scores: Array
    labels: Array
    weights: Array | None = None

    def __getitem__(self, rows: slice) -> "ScoredRows":
        weights = None if self.weights is None else self.weights[rows]
        return ScoredRows(self.scores[rows], self.labels[rows], weights)


def measure(model: Model, blocks: Iterable[ScoredRows], memory: int, scratch: Path) -> Metrics:
    """Return `n_rows` and the model's metrics; one that the data leaves undefined is None.

    The exact AUC needs every score. Those that `memory` cannot hold go to `scratch`.
    """
    if model.classes is None:
        return _regression_metrics(model, blocks)
    with closing(RocArea(len(model.outputs), memory, scratch)) as ranking:
        return _classification_metrics(model, blocks, ranking)


def _weights(block: ScoredRows) -> Array:
    return np.ones(len(block.labels)) if block.weights is None else block.weights


def _ratio(numerator: float, denominator: float) -> float | None:
    ratio = float(numerator) / float(denominator) if denominator > 0 else math.nan
    return ratio if math.isfinite(ratio) else None


def _regression_metrics(model: Model, blocks: Iterable[ScoredRows]) -> Metrics:
    n_rows, total, squares, absolutes, mean, spread = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    origin = None  # Taken off the labels, so that equal ones have no spread at all.
    for block in blocks:
        weights, errors = _weights(block), model.predictions_from(block.scores) - block.labels
        n_rows += len(weights)
        if (weight := weights.sum()) == 0:
            continue
        origin = block.labels[weights.argmax()] if origin is None else origin
        labels = block.labels - origin
        block_mean = weights @ labels / weight
        shift = block_mean - mean
        with np.errstate(over="ignore"):
            squares += weights @ errors**2
            absolutes += weights @ np.abs(errors)
            spread += weights @ (labels - block_mean) ** 2
            spread += shift**2 * total * weight / (total + weight)
        total += weight
        mean += shift * weight / total
    return {
        "n_rows": n_rows,
        "rmse": _ratio(math.sqrt(squares), math.sqrt(total)),
        "mae": _ratio(absolutes, total),
        "r2": _ratio(spread - squares, spread),
    }


def _classification_metrics(
    model: Model, blocks: Iterable[ScoredRows], ranking: RocArea
) -> Metrics:
    classes = np.asarray(model.classes, np.float64)
    n_rows, total, right, loss = 0, 0.0, 0.0, 0.0
    for block in blocks:
        weights, scores = _weights(block), block.scores
        truth = _class_numbers(classes, block.labels, n_rows)
        n_rows += len(weights)
        total += weights.sum()
        right += weights @ (model.predictions_from(scores) == block.labels)
        if model.has_probabilities:
            logs = model.log_probabilities_from(scores)
            loss -= weights @ logs[np.arange(len(truth)), truth]
            scores = logs if len(classes) > 2 else scores
        ranking.add(scores, truth if len(classes) > 2 else truth - 1, weights)
    return {
        "n_rows": n_rows,
        "accuracy": _ratio(right, total),
        "auc": ranking.auc(),
        "log_loss": _ratio(loss, total) if model.has_probabilities else None,
    }


def _class_numbers(classes: Array, labels: Array, rows_before: int) -> Array:
    numbers = np.minimum(classes.searchsorted(labels), len(classes) - 1)
    if (foreign := classes[numbers] != labels).any():
        row = int(foreign.argmax())
        shown = ", ".join(str(plain_label(label)) for label in classes[:10])
        raise DataError(
            f"row {rows_before + row + 1} has the label {plain_label(labels[row])}, but the "
            f"model's classes are {shown}{', ...' * (len(classes) > 10)}; "
            "label the rows as the training data was"
        )
    return np.asarray(numbers)
