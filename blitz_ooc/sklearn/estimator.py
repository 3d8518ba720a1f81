"""What all estimators share: their common parameters, and the use of a fitted model."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from blitz_ooc.api.predict import predict
from blitz_ooc.arrays import Array
from blitz_ooc.frames import Frame
from blitz_ooc.model import Model
from blitz_ooc.names import positions_by_name
from blitz_ooc.sklearn.arguments import MATRIX, above_zero, is_store
from blitz_ooc.sklearn.training import Examples, examples_of


@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """The parameters and attributes of every estimator."""

    fit_intercept: bool = True
    standardize: bool = False
    tol: float = 1e-10
    max_iter: int | None = None
    mem: str | int | None = None
    threads: int | None = None

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "model_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, solve: Callable[[Examples], Model], X: Any, y: Any, weights: Any) -> Self:
        """Keep the model that `solve` makes of this data."""
        with examples_of(self, X, y, weights) as examples:
            self.model_ = examples.relabelled(solve(examples))
        report = self.model_.report
        self.n_iter_, self.dual_gap_ = report.passes, report.relative_gap
        if not report.converged:
            warnings.warn(
                f"the fit stopped ({report.status}) at a relative gap of "
                f"{report.relative_gap:.2e}; raise max_iter or tol",
                ConvergenceWarning,
                stacklevel=3,
            )
        return self

    def _scores(self, X: Any) -> Array:
        """Return a column of scores for each output."""
        check_is_fitted(self)
        if is_store(X):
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
            return validate_data(self, X, reset=False, **MATRIX)
        columns = frame.select(positions_by_name(self.feature_names_in_, frame.names))
        return check_array(columns, input_name="X", estimator=self, **MATRIX)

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
class Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """An estimator with one output, whose `alpha` weighs the penalty against the mean loss."""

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
        scores = self._scores(X)
        return self.model_.predictions_from(scores)

    def _at_alpha(self, **objective: Any) -> Callable[[Examples], Model]:
        def solve(examples: Examples) -> Model:
            lambda_ = above_zero("alpha", self.alpha) * examples.total_weight
            return examples.fit(float(lambda_), positive=self.positive, **objective)

        return solve
