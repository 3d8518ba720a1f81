"""How well a model predicts, summed over blocks of rows. A row counts by its weight."""

import math
from array import array
from collections.abc import Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.model.auc import RocArea
from blitz_ooc.model.linear import Model, plain_label
from blitz_ooc.runtime.log import log

Metrics: TypeAlias = dict[str, float | None]


@dataclass(frozen=True)
class ScoredRows:
    """Consecutive rows' scores, a column for each output, with their labels and weights."""

    scores: Array
    labels: Array
    weights: Array | None = None
    kept: dict[str, Array] = field(default_factory=dict)  # Cells that go out with the predictions.
    events: Array | None = None  # 1 for an event, and 0 for a censored row.

    def __getitem__(self, rows: slice | Array) -> "ScoredRows":
        weights, events = (
            None if each is None else each[rows] for each in (self.weights, self.events)
        )
        kept = {name: cells[rows] for name, cells in self.kept.items()}
        return ScoredRows(self.scores[rows], self.labels[rows], weights, kept, events)


@dataclass(eq=False)
class TooManyRowsError(Exception):
    """A metric of so many rows needs so many more bytes."""

    n_rows: int
    shortfall: int


def measure(
    model: Model,
    blocks: Iterable[ScoredRows],
    memory: int,
    scratch: Path,
    skip_bad_rows: bool = False,
) -> Metrics:
    """Return `n_rows` and the model's metrics; one that the data leaves undefined is None.

    The exact AUC needs every score. Those that `memory` cannot hold go to `scratch`. The
    concordance needs every row in `memory`, or else raises `TooManyRowsError`.
    """
    blocks = _with_valid_labels(blocks, model, skip_bad_rows)
    if model.loss.couples_rows:
        return _survival_metrics(blocks, memory)
    if model.classes is None:
        return _regression_metrics(model, blocks)
    n_rankings = len(model.classes) if len(model.classes) > 2 else 1
    with closing(RocArea(n_rankings, memory, scratch)) as ranking:
        return _classification_metrics(model, blocks, ranking)


def but_the_classes(model: Model) -> str:
    """Return the end of the error for a foreign label."""
    classes = model.classes or ()
    shown = ", ".join(f"{label!r:.80}" for label in classes[:10]) + ", ..." * (len(classes) > 10)
    what = f"the model's classes are {shown}" if classes else "the model is a regression"
    return f"but {what}; label the rows as the training data was"


def _with_valid_labels(
    pieces: Iterable[ScoredRows], model: Model, skip: bool
) -> Iterator[ScoredRows]:
    """Refuse a row whose label the model's metrics cannot take, or skip and count it."""
    n_rows, n_skipped, first = 0, 0, ""
    for piece in pieces:
        is_known = _are_valid(piece, model)
        if not (first or is_known.all()):
            row = int(is_known.argmin())
            first = f"row {n_rows + row + 1} has {_why_invalid(piece.labels[row], model)}"
            if not skip:
                raise DataError(f"{first}, or give --skip-bad-rows")
            log.warning("skipped %s", first)
        n_rows, n_skipped = n_rows + len(is_known), n_skipped + int((~is_known).sum())
        if is_known.any():
            yield piece if is_known.all() else piece[is_known]
    if n_rows and n_skipped == n_rows:
        raise DataError(f"no rows are left, as all {n_rows} are bad: {first}")
    if n_skipped:
        log.warning("skipped %d bad row%s of %d", n_skipped, "s" * (n_skipped > 1), n_rows)


def _are_valid(piece: ScoredRows, model: Model) -> Array:
    if model.classes is not None:
        return np.isin(piece.labels, model.class_numbers)
    if not (model.has_link and model.loss.invalid_label(piece.labels)):
        return np.ones(len(piece.labels), bool)
    labels, places = np.unique(piece.labels, return_inverse=True)
    is_valid = np.array([not model.loss.invalid_label(each) for each in labels[:, None]])
    return np.asarray(is_valid[places] | (_weights(piece) == 0))


def _why_invalid(label: float, model: Model) -> str:
    what = "another label" if np.isnan(label) else f"the label {plain_label(label)}"
    if model.classes is not None:
        return f"{what}, {but_the_classes(model)}"
    return f"{what}, which {model.problem['loss']} loss cannot take; correct it"


def _survival_metrics(blocks: Iterable[ScoredRows], memory: int) -> Metrics:
    from blitz_ooc.model.concordance import ROW_BYTES, concordance

    n_rows, columns = 0, [array("d") for _ in range(4)]
    for block in blocks:
        n_rows += len(block.labels)
        if n_rows * ROW_BYTES <= memory:  # Else the rest are only counted, for the refusal.
            events = np.ones(len(block.labels)) if block.events is None else block.events
            parts = block.labels, events, _weights(block), block.scores[:, 0]
            for column, part in zip(columns, parts, strict=True):
                column.frombytes(part.tobytes())
    if n_rows * ROW_BYTES > memory:
        raise TooManyRowsError(n_rows, n_rows * ROW_BYTES - memory)
    return {"n_rows": n_rows, "concordance": concordance(*map(np.frombuffer, columns))}


def _weights(block: ScoredRows) -> Array:
    return np.ones(len(block.labels)) if block.weights is None else block.weights


def _ratio(numerator: float, denominator: float) -> float | None:
    ratio = float(numerator) / float(denominator) if denominator > 0 else math.nan
    return ratio if math.isfinite(ratio) else None


def _regression_metrics(model: Model, blocks: Iterable[ScoredRows]) -> Metrics:
    n_rows, total, squares, absolutes, mean, spread = 0, 0.0, 0.0, 0.0, 0.0, 0.0
    deviance, has_deviance = 0.0, model.loss.metric == "deviance"
    origin = None  # Taken off the labels, so that equal ones have no spread at all.
    for block in blocks:
        weights, errors = _weights(block), model.predictions_from(block.scores) - block.labels
        n_rows += len(weights)
        if (weight := weights.sum()) == 0:
            continue
        if has_deviance:
            from blitz_ooc.model.deviance import total_deviance

            deviance += total_deviance(model, block.scores[:, 0], block.labels, weights)
        origin = block.labels[weights.argmax()] if origin is None else origin
        labels = block.labels - origin
        block_mean = weights @ labels / weight
        shift = block_mean - mean
        with np.errstate(over="ignore", invalid="ignore"):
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
    } | ({"deviance": _ratio(deviance, total)} if has_deviance else {})


def _classification_metrics(
    model: Model, blocks: Iterable[ScoredRows], ranking: RocArea
) -> Metrics:
    classes = model.class_numbers
    n_rows, total, right, loss = 0, 0.0, 0.0, 0.0
    for block in blocks:
        weights, scores = _weights(block), block.scores
        truth = classes.searchsorted(block.labels)
        n_rows += len(weights)
        total += weights.sum()
        right += weights @ (model.chosen_from(scores) == truth)
        if model.has_probabilities:
            logs = model.log_probabilities_from(scores)
            loss -= weights @ logs[np.arange(len(truth)), truth]
            scores = logs if len(classes) > 2 else scores
        if len(classes) == len(model.outputs) == 2:
            scores = np.diff(scores)
        ranking.add(scores, truth if len(classes) > 2 else truth - 1, weights)
    return {
        "n_rows": n_rows,
        "accuracy": _ratio(right, total),
        "auc": ranking.auc(),
        "log_loss": _ratio(loss, total) if model.has_probabilities else None,
    }
