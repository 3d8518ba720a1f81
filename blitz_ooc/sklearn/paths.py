"""Fitting an estimator's examples at some values of λ, of which the last may be 0."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from joblib import effective_n_jobs

from blitz_ooc.api.training import Training, training
from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.fitting.state import Outcome, State
from blitz_ooc.model import Model, Output, Report
from blitz_ooc.model.naming import named
from blitz_ooc.options import FitOptions
from blitz_ooc.sklearn.examples import Examples

_ESTIMATORS_NAMES = {"--max-passes": "max_iter", "--intercept": "fit_intercept"}


@dataclass(frozen=True, eq=False)
class Step:
    """The fits at one λ: on all rows, and without each fold. Models are made only on demand."""

    examples: Examples
    run: Training
    state: State
    status: str
    row: int
    lambda_: float

    def model(self, outputs: Sequence[Output] | None = None) -> Model:
        """Return the model of all rows or, with no report, one that has other outputs."""
        model = self.run.model(self.state, self.status, self.row)
        if not self.lambda_:
            report = replace(model.report, lambda_=0.0, lambda_max=None)
            model = replace(model, problem=model.problem | {"lambda": 0.0}, report=report)
        if outputs is not None:
            model = replace(model, outputs=outputs, report=Report())
        return self.examples.relabelled(named([model], self.examples.source)[0])

    def outcomes(self, fold: int = -1) -> Sequence[Outcome]:
        """Return those of a fold's problems; by default, of all rows'."""
        count = len(self.run.objective.positive_classes)
        return self.state.outcomes[self.row][(fold + 1) * count : (fold + 2) * count]

    def outputs(self, fold: int = -1) -> list[Output]:
        return [output for outcome in self.outcomes(fold) for output in outcome.outputs]


def fit_model(
    examples: Examples, objective: dict[str, Any], lambda_: float, start: Model | None
) -> Model:
    """Return the model at one λ."""
    if start and start.has_text_labels and examples.is_raw:
        start = start.with_classes(start.class_numbers.tolist())
    (step,) = fit_steps(examples, objective | {"warm_start": start}, Grid([lambda_], False))
    return step.model()


def fit_steps(
    examples: Examples,
    objective: dict[str, Any],
    grid: Grid,
    fold_of_row: Array | None = None,
    shares_lambda: bool = True,
) -> Iterator[Step]:
    """Yield a step for each λ of the grid."""
    options = _options(examples.estimator, objective)
    n_folds = 0 if fold_of_row is None else int(fold_of_row.max()) + 1
    penalised = [value for value in grid.values if value]
    for values, is_free in (
        (penalised, False),
        ([1.0] * (len(grid.values) - len(penalised)), True),
    ):
        if not values:
            continue
        part = Grid(values, grid.relative)
        with training(examples.source, options, part, None, None, None, n_folds) as run:
            run = run if fold_of_row is None else run.with_folds(fold_of_row, shares_lambda)
            if is_free:
                run = run.without_penalty()
            elif options.loss == "squared":
                run = run.with_dense_start()
            state, status = run.solve()
        for row, lambda_ in enumerate(np.where(is_free, 0.0, state.lambdas).tolist()):
            yield Step(examples, run, state, status, row, lambda_)


def _options(estimator: Any, objective: dict[str, Any]) -> FitOptions:
    """Return options but for λ, which the grid has."""
    threads, n_jobs = estimator.threads, getattr(estimator, "n_jobs", None)
    if threads is None and n_jobs is not None:
        threads = effective_n_jobs(n_jobs)
    try:
        return FitOptions(
            lambda_=1.0,
            intercept=estimator.fit_intercept,
            standardize=estimator.standardize,
            tol=sys.float_info.min if estimator.tol == 0 else estimator.tol,
            max_passes=estimator.max_iter,
            mem=estimator.mem,
            threads=threads,
            **objective,
        )
    except OptionError as error:
        flag, _, rest = error.in_flags.partition(" ")
        raise OptionError(f"{_ESTIMATORS_NAMES.get(flag, flag)} {rest}") from None
