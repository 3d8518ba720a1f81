"""Predicting and evaluating, a block of rows at a time, within the budget."""

from __future__ import annotations

import math
import os
from collections.abc import Generator
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from blitz_ooc.api.scoring import Scoring
from blitz_ooc.api.signatures import takes
from blitz_ooc.arrays import Array
from blitz_ooc.errors import BudgetError
from blitz_ooc.model import auc
from blitz_ooc.model.linear import Model, as_model
from blitz_ooc.model.metrics import Metrics, TooManyRowsError, measure
from blitz_ooc.options import EvaluateOptions, PredictOptions
from blitz_ooc.progress import StageListener
from blitz_ooc.runtime.memory import MB, Budget, format_size

ModelOrPath: TypeAlias = Model | str | os.PathLike[str]

_MOST_RANKING_BYTES = 2000 * MB


@takes(PredictOptions)
def predict(
    model: ModelOrPath, data: Any, *, progress: StageListener | None = None, **options: Any
) -> Any:
    """Return a prediction for each row of a store, a file, a matrix or a data frame.

    With `scores=True`, each output has a column. With `probability=True`, more than two classes
    have one each, and of two it is the second's. A model that was fitted with offsets needs them:
    in the data, or as `offsets`. With `keep`, the result is a dict of arrays: those columns,
    as text, and then the predictions. It is not counted in `mem`: see `predict_blocks`.
    """
    blocks = list(predict_blocks(model, data, progress=progress, **options))
    if isinstance(blocks[0], dict):
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
    return np.concatenate(blocks)


@takes(PredictOptions)
def predict_blocks(
    model: ModelOrPath, data: Any, *, progress: StageListener | None = None, **options: Any
) -> Generator[Any, None, None]:
    """Yield what `predict` returns, a block of rows at a time."""
    settings = PredictOptions.from_keywords(**options)
    model = as_model(model, settings.mem)
    if settings.probability:
        model.require_probabilities()
    with Scoring(model, settings, progress, need_labels=False) as scoring:
        for piece in scoring.start(data):
            values = piece.scores
            if settings.probability:
                values = np.exp(model.log_probabilities_from(values))
            if not (settings.scores or settings.probability):
                values = model.predictions_from(values)
            elif values.shape[1] == 1 + settings.probability:
                values = values[:, -1]
            values = values.copy()  # The scores' room is reused.
            yield _beside(piece.kept, values, model, settings) if settings.keep else values


def _beside(
    kept: dict[str, Array], values: Array, model: Model, options: PredictOptions
) -> dict[str, Array]:
    what = "score" if options.scores else "probability" if options.probability else "prediction"
    names = [what] if values.ndim == 1 else [f"{what}_{label}" for label in model.classes or ()]
    while any(name in kept for name in names):
        names = [f"{name}_" for name in names]
    return kept | dict(zip(names, values.reshape(len(values), -1).T, strict=True))


@takes(EvaluateOptions)
def evaluate(
    model: ModelOrPath, data: Any, *, progress: StageListener | None = None, **options: Any
) -> Metrics:
    """Return `n_rows` with `accuracy`, `auc` and `log_loss`, or with `rmse`, `mae` and `r2`.

    `data` is a store, a file, `(X, y)` or `(X, y, weights)`. Rows count by their weights. The
    AUC of more than two classes is the mean of each against the rest. A loss with a log link adds
    the mean `deviance`, and a survival model has only its `concordance`.
    """
    settings = EvaluateOptions.from_keywords(**options)
    model = as_model(model, settings.mem)
    if settings.scratch:
        settings.scratch.mkdir(parents=True, exist_ok=True)
    with Scoring(model, settings, progress, need_labels=True) as scoring:
        pieces = scoring.start(data, also=auc.LEAST_BYTES)
        most = None if model.loss.couples_rows else _MOST_RANKING_BYTES
        memory = auc.LEAST_BYTES + scoring.budget.share(1, at_most=most)
        try:
            return measure(
                model, pieces, memory, settings.scratch or Path(), settings.skip_bad_rows
            )
        except TooManyRowsError as error:
            raise _refusal(error, scoring.budget) from None


def _refusal(error: TooManyRowsError, budget: Budget) -> BudgetError:
    """Of more memory, reading takes up to half, and a store's scores up to 8 bytes a row."""
    enough = math.ceil((budget.total + 2 * error.shortfall + 8 * error.n_rows) / MB) * MB
    return BudgetError(
        f"{budget.named} is too small for the concordance of "
        f"{error.n_rows:,} rows, which holds them all; give --mem {format_size(enough)}",
        enough,
    )
