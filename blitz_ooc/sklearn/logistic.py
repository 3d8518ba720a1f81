"""Logistic regression at one C."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

from blitz_ooc.sklearn.arguments import checked_number
from blitz_ooc.sklearn.classifier import Classifier
from blitz_ooc.sklearn.examples import examples_of
from blitz_ooc.sklearn.logistic_cv import LogisticRegressionCV
from blitz_ooc.sklearn.paths import fit_model

__all__ = ["LogisticRegression", "LogisticRegressionCV"]  # Pickles look for both here.


@dataclass(repr=False, eq=False)
class LogisticRegression(Classifier):
    """Minimises C·Σ log-loss + l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2; pure L1 by default.

    Args:
        penalty: `"l1"`, `"l2"` or `None` overrules `l1_ratio`.
        C: The weight of the loss. `inf` is no penalty.
        l1_ratio: The L1 share of the penalty.
        class_weight: `"balanced"`, or a weight for each class.
        multi_class: `"ovr"` fits each of more than two classes against the rest. `"multinomial"`
            fits all under one softmax, and `"auto"` does so if there are more than two.
        warm_start: Start from the last fit, or from an assigned `coef_`.
        n_jobs: Stands for `threads`, unless that is given.
    """

    penalty: str | None = "elasticnet"
    _: KW_ONLY
    C: float = 1.0
    warm_start: bool = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        lambda_ = 1 / checked_number("C", self.C, "above 0")
        if self.penalty is None and lambda_ not in (0, 1):
            warnings.warn("Setting penalty=None will ignore the C that is given", stacklevel=2)
        start = next(iter(self._starts()), None)
        with examples_of(self, X, y, sample_weight) as examples:
            model = fit_model(examples, self.objective(), lambda_ * bool(self.penalty), start)
        return self._keep([model])
