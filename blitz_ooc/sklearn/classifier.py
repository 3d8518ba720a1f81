"""What both classifiers share."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin

from blitz_ooc.arrays import Array
from blitz_ooc.sklearn.arguments import check_choice
from blitz_ooc.sklearn.estimator import Estimator

_SOLVERS = ("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")
_RATIO_OF_PENALTY = {"l1": 1.0, "l2": 0.0, None: 1.0}
_DEFERRING_PENALTIES = ("elasticnet", "deprecated")  # The second is scikit-learn's default.


@dataclass(kw_only=True, repr=False, eq=False)
class Classifier(ClassifierMixin, Estimator):  # type: ignore[misc]
    """The parameters from `solver` on steer scikit-learn's solvers, and have no effect."""

    l1_ratio: float | None = 1.0
    class_weight: str | dict[Any, float] | None = None
    multi_class: str = "ovr"
    penalty: str | None = "elasticnet"
    n_jobs: int | None = None
    solver: str = "lbfgs"
    dual: bool = False
    intercept_scaling: float = 1.0
    random_state: Any = None
    verbose: int = 0

    def objective(self) -> dict[str, Any]:
        check_choice("solver", self.solver, _SOLVERS)
        check_choice("multi_class", self.multi_class, ("ovr", "multinomial", "auto"))
        is_joint = self.multi_class == "multinomial"
        is_joint |= self.multi_class == "auto" and len(self.classes_) > 2
        return {
            "loss": "multinomial" if is_joint else "logistic",
            "l1_ratio": self._overruled("l1_ratio", self.l1_ratio),
            "class_weight": None if isinstance(self.class_weight, dict) else self.class_weight,
        }

    def decision_function(self, X: Any) -> Array:
        """Return each row's log-odds of the second class of two, else its score for each class."""
        _, scores = self._scores(X)
        scores = np.diff(scores) if scores.shape[1] == 2 else scores
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> Array:
        """Return the class predicted for each row."""
        model, scores = self._scores(X)
        return np.asarray(self.classes_)[model.chosen_from(scores)]

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithm of `predict_proba`."""
        model, scores = self._scores(X)
        return model.log_probabilities_from(scores)

    def predict_proba(self, X: Any) -> Array:
        """Return each row's probability of each of `classes_`."""
        return np.asarray(np.exp(self.predict_log_proba(X)))

    def sparsify(self) -> Self:
        """Make `coef_` a sparse array."""
        self.coef_ = self.sparse_coef_
        return self

    def densify(self) -> Self:
        """Make `coef_` a dense array again."""
        if sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray()
        return self

    def _overruled(self, name: str, ratios: Any) -> Any:
        """Return the L1 share that `penalty` stands for, or `ratios` if it leaves that open."""
        if self.penalty in _DEFERRING_PENALTIES:
            return ratios
        check_choice("penalty", self.penalty, ("elasticnet", *_RATIO_OF_PENALTY))
        own = _RATIO_OF_PENALTY[self.penalty]
        if ratios is not None and not np.isin(ratios, (own, 1)).all():
            warnings.warn(
                f"{name}={ratios!r} is ignored, since penalty={self.penalty!r}; "
                "it counts only with penalty='elasticnet'",
                stacklevel=4,
            )
        return own
