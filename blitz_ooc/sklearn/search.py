"""Cross-validation over scikit-learn's splitters and scorers.

If the splits hold each row out once, they are folds, and all share their passes. Any others are
fitted one after another, as row weights.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from sklearn import get_config
from sklearn.base import is_classifier
from sklearn.metrics import log_loss, make_scorer, mean_squared_error
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.model import Output
from blitz_ooc.sklearn.examples import Examples, examples_of
from blitz_ooc.sklearn.paths import Step, fit_steps
from blitz_ooc.store import Store

Split: TypeAlias = tuple[Array, Array]  # The rows to train on, and those to test on.


@dataclass(frozen=True, eq=False)
class ScoredPath:
    """A path on all rows. `outputs` and `scores` are by split and then by λ; greater is better."""

    steps: list[Step]
    outputs: list[list[list[Output]]]
    scores: Array


class Search:
    """An estimator's examples, split by its `cv`. With no `scorer`, a split scores by its loss."""

    def __init__(self, examples: Examples, scorer: Any, metadata: dict[str, Any]) -> None:
        estimator, (self._y, weights) = examples.estimator, examples.labelled()
        self._examples, self._scorer = examples, scorer
        for_splitter, self._for_scorer = routed(estimator, "fit", weights, metadata)
        if scorer is None:
            self._for_scorer = {} if weights is None else {"sample_weight": weights}
        splitter = check_cv(estimator.cv, self._y, classifier=is_classifier(estimator))
        X = np.empty((len(self._y), 0)) if isinstance(examples.X, Store) else examples.X

        def splits() -> Any:
            return (
                tuple(map(_places, pair)) for pair in splitter.split(X, self._y, **for_splitter)
            )

        self._fold_of_row = _fold_of_row(splits(), len(self._y))
        self._splits: list[Split] = list(splits()) if self._fold_of_row is None else []
        if self._fold_of_row is None and (isinstance(examples.X, Store) or not self._splits):
            raise OptionError(
                "with a store, cv must hold each row out exactly once and train on all the others, "
                "as KFold does" if self._splits else "cv has no splits"
            )  # fmt: skip

    def path(self, objective: dict[str, Any], grid: Grid, shares_lambda: bool = True) -> ScoredPath:
        """Fit a path on all rows and on each split, which may take only its share of λ."""
        steps = list(fit_steps(self._examples, objective, grid, self._fold_of_row, shares_lambda))
        if (folds := steps[0].run.folds) is None:
            fitted = (
                self._alone(objective, steps, train, shares_lambda) for train, _ in self._splits
            )
            outputs, tests = list(fitted), (test for _, test in self._splits)
        else:
            outputs = [[step.outputs(fold) for step in steps] for fold in range(folds.count)]
            if self._scorer is None:
                losses = [[_loss(step, fold) for step in steps] for fold in range(folds.count)]
                return ScoredPath(steps, outputs, -np.array(losses))
            held_out = np.concatenate([block.folds for block in folds.blocks()])
            tests = (np.flatnonzero(held_out == fold) for fold in range(folds.count))
        scores = [self._scores(steps, *pair) for pair in zip(outputs, tests, strict=True)]
        return ScoredPath(steps, outputs, np.array(scores))

    def _alone(
        self, objective: dict[str, Any], steps: Sequence[Step], train: Array, shares_lambda: bool
    ) -> list[list[Output]]:
        whole, estimator = self._examples, copy.copy(self._examples.estimator)
        weights = np.bincount(train, minlength=len(self._y)).astype(float)
        weights *= 1 if whole.sample_weight is None else whole.sample_weight
        with examples_of(estimator, whole.X, self._y, weights) as part:
            if is_classifier(estimator) and len(estimator.classes_) < len(whole.estimator.classes_):
                raise DataError("a split of cv trains on no row of some class; stratify the splits")
            share = part.total_weight / whole.total_weight if shares_lambda else 1.0
            grid = Grid([share * step.lambda_ for step in steps], relative=False)
            return [step.outputs() for step in fit_steps(part, objective, grid)]

    def _scores(self, steps: Sequence[Step], path: list[list[Output]], test: Array) -> list[float]:
        X, y, estimator = self._examples.rows(test), self._y[test], self._examples.estimator
        keywords = {
            name: _of_rows(each, test, len(self._y)) for name, each in self._for_scorer.items()
        }
        scorer, scores = self._scorer or _negated_loss(estimator), []
        for step, outputs in zip(steps, path, strict=True):
            candidate = copy.copy(estimator)
            if self._scorer is not None:  # It may call `score`, which must not call it again.
                candidate.scoring = None
            candidate.model_ = step.model(outputs)
            scores.append(float(scorer(candidate, X, y, **keywords)))
        return scores


def router(estimator: Any, scorer: Any = None) -> Any:
    """Return where scikit-learn is to send the metadata of a cross-validated estimator."""
    routes = MetadataRouter(owner=type(estimator).__name__).add_self_request(estimator)
    to_split = MethodMapping().add(caller="fit", callee="split")
    routes.add(splitter=check_cv(estimator.cv), method_mapping=to_split)
    to_score = MethodMapping().add(caller="fit", callee="score").add(caller="score", callee="score")
    return routes.add(scorer=scorer, method_mapping=to_score)


def routed(
    estimator: Any, method: str, weights: Any, metadata: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the keywords of the splitter, and those of the scorer."""
    given = {} if weights is None else {"sample_weight": weights}
    if get_config()["enable_metadata_routing"]:
        routes = process_routing(estimator, method, **given, **metadata)
        return getattr(routes.splitter, "split", {}), routes.scorer.score
    if metadata:
        raise OptionError(
            f"passing {', '.join(metadata)} to {method} is only supported if "
            "enable_metadata_routing=True; see sklearn.set_config"
        )
    return {}, given


def _negated_loss(estimator: Any) -> Any:
    if not is_classifier(estimator):
        return make_scorer(mean_squared_error, greater_is_better=False)
    own = {"response_method": "predict_proba", "labels": estimator.classes_}
    return make_scorer(log_loss, greater_is_better=False, **own)


def _loss(step: Step, fold: int) -> float:
    return sum(outcome.validation for outcome in step.outcomes(fold))


def _places(rows: Any) -> Array:
    rows = np.asarray(rows)
    return np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp, copy=False)


def _of_rows(given: Any, rows: Array, n_rows: int) -> Any:
    return np.asarray(given)[rows] if np.shape(given)[:1] == (n_rows,) else given


def _fold_of_row(splits: Any, n_rows: int) -> Array | None:
    """Return the split that holds each row out, if there is one and it trains on all others."""
    folds = np.full(n_rows, -1)
    for fold, (train, test) in enumerate(splits):
        counts = np.bincount(np.concatenate([train, test]) % n_rows, minlength=n_rows)
        if (folds[test] >= 0).any() or (counts != 1).any():
            return None
        folds[test] = fold
    return folds if folds.min() >= 0 else None
