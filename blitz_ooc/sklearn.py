"""scikit-learn estimators, with its parameter names and its scaling of the objective.

`X` is a dense or sparse matrix, a data frame, or a store: a `Store`, a path or a URL. A store holds
its own labels and weights. Named columns are matched by name. Every estimator also takes:

- `standardize`: scale each feature's penalty by its standard deviation;
- `tol`: the relative duality gap to certify, and `max_iter`: the most passes over the data;
- `mem` and `threads`, as `blitz_ooc.fit` does.

A fitted estimator has `coef_`, `intercept_`, `n_iter_`, `dual_gap_` (the relative gap) and
`model_`, the `blitz_ooc.Model`, which can be saved or exported. A table with categories or missing
cells has features that are not its columns. `coef_` then has those with a weight, and
`coef_names_` their names.
"""

# ruff: noqa: E402
import itertools
import numbers
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from blitz_ooc.errors import DataError, OptionError, import_extra

import_extra("sklearn", "sklearn", "blitz_ooc.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.class_weight import compute_sample_weight
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from blitz_ooc.api.fit import CvResult, cross_validate, fit
from blitz_ooc.api.predict import predict
from blitz_ooc.api.sources import encoded
from blitz_ooc.arrays import Array
from blitz_ooc.fitting.allocation import can_read_rows, plain_fit_bytes
from blitz_ooc.frames import Frame
from blitz_ooc.model import Model
from blitz_ooc.names import canonical, positions_by_name
from blitz_ooc.options import Resources
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.store import Store, open_store

__all__ = ["ElasticNet", "Lasso", "LassoCV", "LogisticRegression", "LogisticRegressionCV"]

_TOL = 1e-10
_MOST_LABELS = 2**14  # More than a fit takes for classes.
_MATRIX = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}


@dataclass(frozen=True)
class _Examples:
    """The data as `blitz_ooc.fit` takes it, with each row's label and the rows' total weight."""

    data: Any
    labels: Callable[[], Array]  # Only a splitter needs them all.
    total_weight: float
    is_raw: bool  # A frame was encoded, and its labels numbered.


@dataclass(kw_only=True, repr=False, eq=False)
class _Estimator(BaseEstimator):  # type: ignore[misc]
    fit_intercept: bool = True
    standardize: bool = False
    tol: float = _TOL
    max_iter: int | None = None
    mem: str | int | None = None
    threads: int | None = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        with self._training(X, y, sample_weight) as training:
            self.model_ = self._fit_model(training)
            if training.is_raw and all(isinstance(c, str) for c in getattr(self, "classes_", [0])):
                self.model_ = self.model_.with_classes(self.classes_.tolist())
        report = self.model_.report
        self.n_iter_, self.dual_gap_ = report.passes, report.relative_gap
        if not report.converged:
            warnings.warn(
                f"the fit stopped ({report.status}) at a relative gap of "
                f"{report.relative_gap:.2e}; raise max_iter or tol",
                ConvergenceWarning,
                stacklevel=2,
            )
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit_model(self, training: _Examples) -> Model:
        raise NotImplementedError

    def _options(self) -> dict[str, Any]:
        return {
            "intercept": self.fit_intercept,
            "standardize": self.standardize,
            "tol": self.tol,
            "max_passes": self.max_iter,
            "mem": self.mem,
            "threads": self.threads,
        }

    def _fit_at(self, training: _Examples, lambda_: float, warm_start: bool) -> Model:
        start = getattr(self, "model_", None) if warm_start else None
        if start and start.has_text_labels and training.is_raw:
            start = start.with_classes(start.class_numbers.tolist())
        return fit(training.data, lambda_=lambda_, warm_start=start, **self._options()).model

    def _cross_validate(self, training: _Examples, cv: Any, **grid: Any) -> CvResult:
        labels = training.labels()
        folds = _fold_of_row(check_cv(cv, labels, classifier=is_classifier(self)), labels)
        return cross_validate(training.data, fold_of_row=folds, **self._options(), **grid)

    @contextmanager
    def _training(self, X: Any, y: Any, weights: Any) -> Iterator[_Examples]:
        with ExitStack() as stack:
            if _is_store(X):
                if y is not None or weights is not None:
                    raise OptionError("a store holds its labels and weights; call fit(store)")
                data: Any = X if isinstance(X, Store) else stack.enter_context(open_store(X))
                # Twice, as scikit-learn doubts classes that hardly repeat.
                self._stored_targets(data, data.distinct_labels(_MOST_LABELS).repeat(2))
                names = data.all_feature_names()
                self._forget_columns(len(names) if names else data.shape.max_feature_id + 1)
            elif (frame := Frame.to_train_on(X)) is not None and frame.needs_encoding:
                names = [canonical(str(label)) for label in frame.labels]
                self._forget_columns(len(names))
                y = validate_data(self, y=y, y_numeric=not is_classifier(self), reset=False)
                labels, weights = self._targets(y, _checked_weights(weights, len(y)))
                resources = Resources(mem=self.mem, threads=self.threads)
                data = stack.enter_context(encoded((frame.table, labels, weights), resources))
            else:
                X, names = (X, None) if frame is None else (frame.table, frame.names)
                X, y = validate_data(self, X, y, y_numeric=not is_classifier(self), **_MATRIX)
                labels, weights = self._targets(y, _checked_weights(weights, len(y)))
                data = MatrixSource(X, labels, weights, names=names)
            if names and not hasattr(self, "feature_names_in_"):
                self.feature_names_in_ = np.array(names, object)
            if _is_store(X):
                yield _Examples(data, partial(self._all_targets, data), data.total_weight(), False)
            else:
                total = float(len(labels) if weights is None else weights.sum())
                yield _Examples(data, lambda: labels, total, isinstance(data, Store))

    def _forget_columns(self, count: int) -> None:
        """Do as `validate_data` does for a matrix."""
        self.n_features_in_ = count
        self.__dict__.pop("feature_names_in_", None)

    def _all_targets(self, store: Store) -> Array:
        if not can_read_rows(budget := Budget(self.mem), store.shape.n_rows, 1):
            budget.reserve(plain_fit_bytes(store), "fit this data")
        return self._stored_targets(store, store.labels())

    def _stored_targets(self, store: Store, labels: Array) -> Array:
        if store.classes and is_classifier(self):
            labels = np.array(store.classes, object)[labels.astype(np.intp)]
        return self._targets(labels, None)[0]

    def _targets(self, y: Array, weights: Array | None) -> tuple[Array, Array | None]:
        """Return the labels as numbers, and the rows' weights."""
        return y, weights

    def _scores(self, X: Any) -> Array:
        """Return a column of scores for each output."""
        check_is_fitted(self)
        if _is_store(X):
            resources = {"mem": self.mem, "threads": self.threads}
            scores = predict(self.model_, X, scores=True, **resources)
        elif self._must_encode(Frame.of(X)):
            scores = self.model_.decision_function(X)
        else:
            scores = self.model_.decision_function(self._matrix(X))
        return np.asarray(scores).reshape(len(scores), -1)

    @property
    def coef_names_(self) -> Array:
        """The name of each weight of `coef_`, if the data had names."""
        check_is_fitted(self)
        if not self.model_.needs_table:
            return np.asarray(self.feature_names_in_)
        outputs = self.model_.outputs
        pairs = (zip(each.features.tolist(), each.names or (), strict=True) for each in outputs)
        return np.array([name for _, name in sorted({*itertools.chain(*pairs)})], object)

    def _must_encode(self, frame: Frame | None) -> bool:
        if frame is None or self.model_.encoding is None:
            return False
        return self.model_.needs_table or frame.needs_encoding

    def _matrix(self, X: Any) -> Any:
        """Return the matrix whose columns stand as they did in training."""
        frame = Frame.of(X)
        if frame is None or not hasattr(self, "feature_names_in_") or frame.names is None:
            return validate_data(self, X, reset=False, **_MATRIX)
        columns = frame.select(positions_by_name(self.feature_names_in_, frame.names))
        return check_array(columns, input_name="X", estimator=self, **_MATRIX)

    def _dense_weights(self) -> Array:
        """Made on demand, because hashed ids can make them far larger than the model."""
        check_is_fitted(self)
        is_encoded, outputs = self.model_.needs_table, self.model_.outputs
        used = np.unique(np.concatenate([output.features for output in outputs]))
        try:
            weights = np.zeros((len(outputs), len(used) if is_encoded else self.n_features_in_))
        except (MemoryError, ValueError):
            raise AttributeError("the ids are too large for a coef_; see model_.outputs") from None
        for row, output in zip(weights, outputs, strict=True):
            places = used.searchsorted(output.features) if is_encoded else output.features
            row[places] = output.weights
        return weights


@dataclass(kw_only=True, repr=False, eq=False)
class _Regressor(RegressorMixin, _Estimator):  # type: ignore[misc]
    positive: bool = False

    @property
    def coef_(self) -> Array:
        """The weight of each feature."""
        return np.asarray(self._dense_weights()[0])

    @property
    def intercept_(self) -> float:
        """The intercept."""
        return self.model_.outputs[0].intercept

    def predict(self, X: Any) -> Array:
        """Return the value predicted for each row."""
        return self._scores(X)[:, 0]

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"loss": "squared", "positive": self.positive}


@dataclass(kw_only=True, repr=False, eq=False)
class _Classifier(ClassifierMixin, _Estimator):  # type: ignore[misc]
    l1_ratio: float = 1.0
    class_weight: str | dict[Any, float] | None = None

    @property
    def coef_(self) -> Array:
        """The weights: one row for two classes, else a row for each."""
        return self._dense_weights()

    @property
    def intercept_(self) -> Array:
        """The intercept of each row of `coef_`."""
        return np.array([output.intercept for output in self.model_.outputs])

    def decision_function(self, X: Any) -> Array:
        """Return each row's score: of the second class of two, else of each against the rest."""
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """Return the class predicted for each row."""
        scores = self._scores(X)
        return np.asarray(self.classes_[self.model_.chosen_from(scores)])

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of `predict_proba`."""
        scores = self._scores(X)
        return self.model_.log_probabilities_from(scores)

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each of `classes_`."""
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def _options(self) -> dict[str, Any]:
        named = None if isinstance(self.class_weight, dict) else self.class_weight
        own = {"loss": "logistic", "l1_ratio": self.l1_ratio, "class_weight": named}
        return super()._options() | own

    def _training(self, X: Any, y: Any, weights: Any) -> Any:
        if _is_store(X) and isinstance(self.class_weight, dict):
            raise OptionError("with a store, class_weight is 'balanced' or None; or store weights")
        return super()._training(X, y, weights)

    def _targets(self, y: Array, weights: Array | None) -> tuple[Array, Array | None]:
        check_classification_targets(y)
        if isinstance(self.class_weight, dict):
            by_class = compute_sample_weight(self.class_weight, y)
            weights = by_class if weights is None else by_class * weights
        self.classes_ = np.unique(y if weights is None else y[weights > 0])
        if len(self.classes_) < 2:
            raise DataError(f"a classifier needs two classes, but y has one class: {y[0]}")
        if y.dtype.kind in "iuf" and np.abs(y).max() <= 2**53:  # So `model_` has the real labels.
            return np.where(np.isin(y, self.classes_), y, self.classes_[0]), weights
        return np.minimum(self.classes_.searchsorted(y), len(self.classes_) - 1), weights


@dataclass(repr=False, eq=False)
class Lasso(_Regressor):
    """Minimises ‖y − Xw − c‖² / 2n + alpha·‖w‖₁."""

    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def _fit_model(self, training: _Examples) -> Model:
        lambda_ = _positive("alpha", self.alpha) * training.total_weight
        return self._fit_at(training, float(lambda_), self.warm_start)


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNet(Lasso):
    """Minimises ‖y − Xw − c‖² / 2n + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)."""

    l1_ratio: float = 0.5

    def _options(self) -> dict[str, Any]:
        return super()._options() | {"l1_ratio": self.l1_ratio}


@dataclass(kw_only=True, repr=False, eq=False)
class LassoCV(_Regressor):
    """The lasso with the `alpha_` of least cross-validated squared error.

    `alphas` is a list, or the number of values from the least that gives an empty model down to
    `eps` times that. `cv` is a number of folds, or any splitter that partitions the rows. It
    also has `alphas_`, descending, and `mse_path_`, with a column for each fold.
    """

    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None

    def _fit_model(self, training: _Examples) -> Model:
        grid: dict[str, Any] = {"n_lambdas": self.alphas, "min_ratio": self.eps}
        if not isinstance(self.alphas, numbers.Integral):
            grid = {"lambdas": np.unique(_positive("alphas", self.alphas)) * training.total_weight}
        result = self._cross_validate(training, self.cv, **grid)
        self.alphas_ = np.asarray(result.lambdas) / training.total_weight
        self.alpha_ = result.lambda_best / training.total_weight
        self.mse_path_ = np.asarray(result.fold_scores).T
        return result.model


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegression(_Classifier):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2; pure L1 by default.

    More than two classes are fitted each against the rest.
    """

    C: float = 1.0
    warm_start: bool = False

    def _fit_model(self, training: _Examples) -> Model:
        return self._fit_at(training, float(1 / _positive("C", self.C)), self.warm_start)


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegressionCV(_Classifier):
    """Logistic regression with the `C_` of least cross-validated log-loss.

    `Cs` is a list, or the number of values from 1e-4 to 1e4. `cv` is a number of folds, or any
    splitter that partitions the rows. It also has `Cs_`, ascending, and `scores_`, the negated
    log-loss, with a row for each fold.
    """

    Cs: Any = 10
    cv: Any = None

    def _fit_model(self, training: _Examples) -> Model:
        given = _positive("Cs", self.Cs)
        is_count = isinstance(self.Cs, numbers.Integral)
        self.Cs_ = np.logspace(-4, 4, self.Cs) if is_count else np.unique(given)
        result = self._cross_validate(training, self.cv, lambdas=1 / self.Cs_)
        self.C_ = float(self.Cs_[np.abs(1 / self.Cs_ - result.lambda_best).argmin()])
        self.scores_ = -np.asarray(result.fold_scores)
        return result.model


def _is_store(X: Any) -> bool:
    return isinstance(X, Store | str | os.PathLike)


def _positive(name: str, given: Any) -> Array:
    values = np.asarray(given)
    are_numbers = values.dtype.kind in "iuf" and values.size
    if not (are_numbers and np.all(values > 0) and np.isfinite(values).all()):
        raise OptionError(f"{name} must be above 0 and finite, not {given!r}")
    return values.astype(np.float64)


def _checked_weights(given: Any, n_rows: int) -> Array | None:
    if given is None:
        return None
    given = np.full(n_rows, given) if isinstance(given, numbers.Real) else given
    weights: Array = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise DataError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows")
    if weights.min() < 0 or not weights.any():
        raise DataError("sample_weight must not be negative, nor every weight zero")
    return weights


def _fold_of_row(splitter: Any, labels: Array) -> Array:
    """Return the fold that holds each row out. Folds share passes, so they must be a partition."""
    n_rows = len(labels)
    folds, is_partition = np.full(n_rows, -1), True
    for fold, (kept, held_out) in enumerate(splitter.split(np.empty((n_rows, 0)), labels)):
        is_partition &= bool(np.all(folds[held_out] < 0))
        folds[held_out] = fold
        is_partition &= len(kept) + len(held_out) == n_rows and not np.any(folds[kept] == fold)
    if not is_partition or folds.min() < 0:
        raise OptionError(
            "cv must hold each row out exactly once and train on all the others, as KFold does; "
            "for other splits, use GridSearchCV"
        )
    return folds
