"""Fitting: at one λ, along a path, or with λ chosen by cross-validation."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.api.signatures import takes
from blitz_ooc.api.sources import with_traits
from blitz_ooc.api.training import training
from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.folds import ValidationCurve, checked_folds
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.model import Model, Report
from blitz_ooc.options import CvOptions, FitOptions, PathOptions
from blitz_ooc.progress import Listener


@dataclass(frozen=True)
class FitResult:
    """A `model`, and the `report` of how its fit ended."""

    model: Model
    report: Report

    def _repr_html_(self) -> str:
        return self.model._repr_html_()


@dataclass(frozen=True)
class PathResult:
    """`models` and `reports`, one for each λ, descending, and the `passes` that they shared."""

    models: list[Model]
    reports: list[Report]
    passes: int

    def __repr__(self) -> str:
        return "\n  ".join([f"<PathResult: {self.passes} passes", *map(repr, self.models)]) + ">"


@dataclass(frozen=True)
class CvResult:
    """The path on all rows, the validation curve, and the model that it chooses.

    Attributes:
        path: The models of all rows, one for each of `lambdas`.
        metric: The name of the held-out loss.
        validation_mean: Its mean over the folds, at each λ.
        validation_error: The standard error of that mean.
        fold_scores: A row for each fold, and a column for each λ.
        lambda_best: The λ with the least mean.
        lambda_1se: The greatest λ whose mean is within one standard error of that.
        model: The model at `lambda_best`.
    """

    path: PathResult
    lambdas: Array
    metric: str
    validation_mean: Array
    validation_error: Array
    fold_scores: Array
    lambda_best: float
    lambda_1se: float
    model: Model
    passes: int

    def __repr__(self) -> str:
        return (
            f"<CvResult: {self.metric} {self.validation_mean.min():.6g} at lambda_best = "
            f"{self.lambda_best:.6g}; lambda_1se = {self.lambda_1se:.6g}; {self.model!r}>"
        )


@takes(FitOptions)
def fit(
    data: Any,
    *,
    offsets: ArrayLike | None = None,
    events: ArrayLike | None = None,
    progress: Listener | None = None,
    client: Any = None,
    beside: str | PathLike[str] | None = None,
    **keywords: Any,
) -> FitResult:
    """Fit one model. If the fit stops short of `tol`, the report's `status` says so.

    Args:
        data: A store, its path or URL, `(X, y)` or `(X, y, weights)`. X is a dense or sparse
            matrix, or a data frame.
        offsets: With `(X, y)`, a term that is added to each row's score.
        events: With `(X, y)`, whether each row's time ended in an event.
        progress: Called with a `Progress` after each pass.
        client: A Dask client to fit on.
        beside: Working files go beside this path, unless `scratch` is given.
    """
    options = FitOptions.from_keywords(**keywords)
    grid = Grid.single(options.lambda_, options.lambda_ratio)
    data = with_traits(data, offsets, events)
    with training(data, options, grid, progress, client, beside) as run:
        _, (model,) = run.run()
    return FitResult(model, model.report)


@takes(PathOptions)
def fit_path(
    data: Any,
    *,
    lambdas: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    events: ArrayLike | None = None,
    progress: Listener | None = None,
    client: Any = None,
    beside: str | PathLike[str] | None = None,
    **keywords: Any,
) -> PathResult:
    """Fit a model at each of `lambdas`, or at `n_lambdas` values from λ_max down.

    The other arguments are those of `fit`.
    """
    options = PathOptions.from_keywords(**keywords)
    grid = _path_grid(options, lambdas)
    data = with_traits(data, offsets, events)
    with training(data, options, grid, progress, client, beside) as run:
        state, models = run.run()
    return PathResult(models, [model.report for model in models], state.passes)


@takes(CvOptions)
def cross_validate(
    data: Any,
    *,
    lambdas: ArrayLike | None = None,
    fold_of_row: ArrayLike | None = None,
    offsets: ArrayLike | None = None,
    events: ArrayLike | None = None,
    progress: Listener | None = None,
    client: Any = None,
    beside: str | PathLike[str] | None = None,
    **keywords: Any,
) -> CvResult:
    """Fit the path on all rows and on each fold's training rows, and choose λ.

    `fold_of_row` replaces the seeded folds: it has the fold, from 0, that holds each row out.
    The other arguments are those of `fit_path`.
    """
    options = CvOptions.from_keywords(**keywords)
    grid = _path_grid(options, lambdas)
    given = None if fold_of_row is None else checked_folds(fold_of_row)
    n_folds = options.folds if given is None else int(given.max()) + 1
    data = with_traits(data, offsets, events)
    with training(data, options, grid, progress, client, beside, n_folds) as run:
        objective, n_outputs = run.objective, len(run.objective.positive_classes)
        state, models = run.with_folds((n_folds, options.seed) if given is None else given).run()
    losses = np.array([[outcome.validation for outcome in row] for row in state.outcomes])
    scores = losses.reshape(len(losses), -1, n_outputs).sum(axis=2).T[1:]
    curve = ValidationCurve.of(scores)
    return CvResult(
        path=PathResult(models, [model.report for model in models], state.passes),
        lambdas=state.lambdas,
        metric=objective.metric,
        validation_mean=curve.mean,
        validation_error=curve.standard_error,
        fold_scores=scores,
        lambda_best=float(state.lambdas[curve.best]),
        lambda_1se=float(state.lambdas[curve.sparsest_as_good]),
        model=models[curve.best],
        passes=state.passes,
    )


def _path_grid(options: PathOptions, lambdas: ArrayLike | None) -> Grid:
    if lambdas is not None:
        return Grid.given(lambdas)
    if options.l1_ratio == 0:
        raise OptionError("a path starts at λ_max, and --l1-ratio 0 has none; raise --l1-ratio")
    return Grid.geometric(options.n_lambdas, options.min_ratio)
