"""What all estimators share: their common parameters, and the use of a fitted model."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import BaseEstimator, RegressorMixin, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from blitz_ooc.api.predict import predict
from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.frames import Frame
from blitz_ooc.model import Model, Output, Report
from blitz_ooc.names import positions_by_name
from blitz_ooc.sklearn.arguments import MATRIX, checked_number, is_store
from blitz_ooc.sklearn.coefficients import CoefficientColumns, contrasted, with_outputs
from blitz_ooc.sklearn.examples import StoredRows, examples_of
from blitz_ooc.sklearn.paths import fit_model
from blitz_ooc.sklearn.scalars import IndexableInt


@dataclass(kw_only=True, repr=False, eq=False)
class Estimator(BaseEstimator):  # type: ignore[misc]
    """The parameters and attributes of every estimator.

    A fit leaves only a sparse `model_`. `coef_` and `intercept_` are made when they are first
    asked for, and are then kept. From then on they are the truth, since a caller may change them.
    """

    fit_intercept: bool = True
    standardize: bool = False
    tol: float = 1e-10
    max_iter: int | None = None
    mem: str | int | None = None
    threads: int | None = None

    def __sklearn_is_fitted__(self) -> bool:
        return "model_" in self.__dict__ or "coef_" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def objective(self) -> dict[str, Any]:
        """Return the keywords of `blitz_ooc.fit` that give this estimator's loss and penalty."""
        raise NotImplementedError

    @property
    def model_(self) -> Any:
        """The `blitz_ooc.Model` that predicts; after a fit to several targets, a list of them."""
        models = self._models()
        return models if len(models) > 1 else models[0]

    @model_.setter
    def model_(self, model: Model | list[Model]) -> None:
        self.__dict__["model_"] = model
        for name in ("coef_", "intercept_"):
            self.__dict__.pop(name, None)

    @property
    def coef_(self) -> Any:
        """The weights: a row for each target or class, but only the second class's of two."""
        if "coef_" not in self.__dict__:
            weights = self._columns().dense(self._fitted_outputs())
            self.__dict__["coef_"] = weights[0] if self._is_flat(len(weights)) else weights
        return self.__dict__["coef_"]

    @coef_.setter
    def coef_(self, weights: Any) -> None:
        self.__dict__["coef_"] = weights

    @property
    def intercept_(self) -> Any:
        """The intercept of each row of `coef_`."""
        if "intercept_" not in self.__dict__:
            intercepts = [output.intercept for output in self._fitted_outputs()]
            if self._is_flat(len(intercepts)):
                return intercepts[0]
            self.__dict__["intercept_"] = np.array(intercepts)
        return self.__dict__["intercept_"]

    @intercept_.setter
    def intercept_(self, intercepts: Any) -> None:
        self.__dict__["intercept_"] = intercepts

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse array, which is made without the dense one."""
        return self._columns().table(self._present_outputs())

    @property
    def coef_names_(self) -> Array:
        """The name of each column of `coef_`, if the data had names."""
        if (names := self._columns().names) is None:
            raise AttributeError("there is no coef_names_, since the data had no names")
        return np.array(names, object)

    def _keep(self, models: list[Model]) -> Self:
        """Take the model of each target."""
        reports, is_one = [model.report for model in models], len(models) == 1
        passes, gaps = [each.passes for each in reports], [each.relative_gap for each in reports]
        self.model_ = models[0] if is_one else models
        self.n_iter_: Any = IndexableInt(passes[0]) if is_one else passes
        self.dual_gap_: Any = gaps[0] if is_one else np.array(gaps)
        for report in reports:
            if not report.converged:
                remedy = (
                    "max_iter or tol" if report.status == "max_passes" else "tol or the penalty"
                )
                warnings.warn(
                    f"Objective did not converge: the fit stopped ({report.status}) at a relative "
                    f"gap of {report.relative_gap:.2e}; raise {remedy}",
                    ConvergenceWarning,
                    stacklevel=3,
                )
        return self

    def _starts(self) -> list[Model]:
        """Return the model of each target to start a fit from, if any is to be."""
        return self._models() if self.warm_start and self.__sklearn_is_fitted__() else []

    def _scores(self, X: Any) -> tuple[Model, Array]:
        """Return a model, and a column of scores for each output of each target."""
        if isinstance(X, StoredRows):
            model, of_all_rows = self._scores(X.store)
            return model, of_all_rows[X.rows]
        models = self._models()
        if is_store(X):
            resources: dict[str, Any] = {"mem": self.mem, "threads": self.threads}
            scores = [predict(model, X, scores=True, **resources) for model in models]
        else:
            frame = Frame.of(X)
            rows = X if _must_encode(models[0], frame) else self._matrix(X, frame)
            scores = [model.decision_function(rows) for model in models]
        return models[0], np.column_stack(scores)

    def _matrix(self, X: Any, frame: Frame | None) -> Any:
        """Return the matrix whose columns stand as they did in training."""
        if frame is None or not hasattr(self, "feature_names_in_") or frame.names is None:
            return validate_data(self, X, reset=False, **MATRIX)
        columns = frame.select(positions_by_name(self.feature_names_in_, frame.names))
        return check_array(columns, input_name="X", estimator=self, **MATRIX)

    def _is_flat(self, n_rows: int) -> bool:
        return n_rows == 1 and not is_classifier(self)

    def _fitted(self) -> list[Model]:
        """Return the models as the fit left them; or empty ones, if `coef_` stands in for a fit."""
        check_is_fitted(self)
        if (fitted := self.__dict__.get("model_")) is not None:
            return fitted if isinstance(fitted, list) else [fitted]
        weights = self.__dict__["coef_"]
        n_rows, width = (weights if sparse.issparse(weights) else np.atleast_2d(weights)).shape
        problem, nothing = {"loss": self.objective()["loss"]}, Output(0, np.empty(0), np.empty(0))
        if not is_classifier(self):
            return [Model(problem, None, width - 1, [nothing], Report())] * n_rows
        classes = np.asarray(self.classes_)
        labels = classes if classes.dtype.kind in "iuf" else np.arange(len(classes))
        count = len(labels) if len(labels) > 2 or problem["loss"] == "multinomial" else 1
        return [Model(problem, labels.tolist(), width - 1, [nothing] * count, Report())]

    def _columns(self) -> CoefficientColumns:
        models = self._fitted()
        count = getattr(self, "n_features_in_", models[0].max_feature_id + 1)
        return CoefficientColumns.of(models, count, getattr(self, "feature_names_in_", None))

    def _has_arrays(self) -> bool:
        return "coef_" in self.__dict__ or "intercept_" in self.__dict__

    def _fitted_outputs(self) -> list[Output]:
        return [output for model in self._fitted() for output in contrasted(model.outputs)]

    def _present_outputs(self) -> Sequence[Output]:
        """Return an output for each row of `coef_`, as that stands now."""
        fitted, own = self._fitted_outputs(), self.__dict__
        if not self._has_arrays():
            return fitted
        columns = self._columns()
        weights = own["coef_"] if "coef_" in own else columns.table(fitted)
        outputs = columns.outputs(weights, own.get("intercept_", [e.intercept for e in fitted]))
        if len(outputs) != len(fitted):
            raise DataError(f"coef_ has {len(outputs)} rows, but there must be {len(fitted)}")
        return outputs

    def _models(self) -> list[Model]:
        if not self._has_arrays():
            return self._fitted()
        models, outputs = self._fitted(), self._present_outputs()
        each = len(outputs) // len(models)
        return [with_outputs(one, outputs[k * each :][:each]) for k, one in enumerate(models)]


@dataclass(kw_only=True, repr=False, eq=False)
class Regressor(RegressorMixin, Estimator):  # type: ignore[misc]
    """An estimator whose `alpha` weighs the penalty against the mean loss."""

    positive: bool = False

    def predict(self, X: Any) -> Array:
        """Return the value predicted for each row, with a column for each of several targets."""
        model, scores = self._scores(X)
        return np.asarray(model.loss.link(scores if scores.shape[1] > 1 else scores[:, 0]))

    def _at_alpha(self, X: Any, targets: Sequence[Any], weights: Any) -> list[Model]:
        """Return the model of each target."""
        alpha = checked_number("alpha", self.alpha, "at least 0 and finite")
        objective, starts, models = self.objective(), dict(enumerate(self._starts())), []
        for k, y in enumerate(targets):
            with examples_of(self, X, y, weights) as examples:
                lambda_ = alpha * examples.total_weight
                models.append(fit_model(examples, objective, lambda_, starts.get(k)))
        return models


def _must_encode(model: Model, frame: Frame | None) -> bool:
    if frame is None or model.encoding is None:
        return False
    return model.needs_table or frame.needs_encoding
