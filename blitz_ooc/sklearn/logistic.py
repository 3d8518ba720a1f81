"""The classifiers."""

import numbers
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from sklearn.base import ClassifierMixin

from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError
from blitz_ooc.model import Model
from blitz_ooc.sklearn.arguments import above_zero
from blitz_ooc.sklearn.estimator import Estimator
from blitz_ooc.sklearn.training import Examples


@dataclass(kw_only=True, repr=False, eq=False)
class _Classifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    l1_ratio: float = 1.0
    class_weight: str | dict[Any, float] | None = None
    multi_class: str = "ovr"

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        return self._fit(self._solve, X, y, sample_weight)

    @property
    def coef_(self) -> Array:
        """The weights: of the second class's log-odds for two classes, else a row for each."""
        return _contrasted(self._dense_weights())

    @property
    def intercept_(self) -> Array:
        """The intercept of each row of `coef_`."""
        return _contrasted(np.array([output.intercept for output in self.model_.outputs]))

    def decision_function(self, X: Any) -> Array:
        """Return each row's log-odds of the second class of two, else its score for each class."""
        scores = _contrasted(self._scores(X).T).T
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

    def _solve(self, examples: Examples) -> Model:
        raise NotImplementedError

    def _objective(self) -> dict[str, Any]:
        if self.multi_class not in ("ovr", "multinomial", "auto"):
            raise OptionError(
                f"multi_class must be 'ovr', 'multinomial' or 'auto', not {self.multi_class!r}"
            )
        is_joint = self.multi_class == "multinomial"
        is_joint |= self.multi_class == "auto" and len(self.classes_) > 2
        return {
            "loss": "multinomial" if is_joint else "logistic",
            "l1_ratio": self.l1_ratio,
            "class_weight": None if isinstance(self.class_weight, dict) else self.class_weight,
        }


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegression(_Classifier):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2; pure L1 by default.

    More than two classes are fitted each against the rest. `multi_class="multinomial"` fits all
    under one softmax, and `"auto"` does so if there are more than two.
    """

    C: float = 1.0
    warm_start: bool = False

    def _solve(self, examples: Examples) -> Model:
        return examples.fit(float(1 / above_zero("C", self.C)), **self._objective())


@dataclass(kw_only=True, repr=False, eq=False)
class LogisticRegressionCV(_Classifier):
    """Logistic regression with the `C_` of least cross-validated log-loss.

    `Cs` is a list, or the number of values from 1e-4 to 1e4. `cv` is a number of folds, or any
    splitter that partitions the rows. It also has `Cs_`, ascending, and `scores_`, the negated
    log-loss, with a row for each fold.
    """

    Cs: Any = 10
    cv: Any = None

    def _solve(self, examples: Examples) -> Model:
        given = above_zero("Cs", self.Cs)
        is_count = isinstance(self.Cs, numbers.Integral)
        self.Cs_ = np.logspace(-4, 4, self.Cs) if is_count else np.unique(given)
        result = examples.cross_validate(lambdas=1 / self.Cs_, **self._objective())
        self.C_ = float(self.Cs_[np.abs(1 / self.Cs_ - result.lambda_best).argmin()])
        self.scores_ = -np.asarray(result.fold_scores)
        return result.model


def _contrasted(by_output: Array) -> Array:
    """A softmax of two classes has two outputs, where scikit-learn expects their difference."""
    return np.diff(by_output, axis=0) if len(by_output) == 2 else by_output
