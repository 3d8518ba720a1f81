"""The estimators with squared loss."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from blitz_ooc.model import Model
from blitz_ooc.sklearn.arguments import above_zero
from blitz_ooc.sklearn.estimator import Regressor
from blitz_ooc.sklearn.training import Examples


@dataclass(repr=False, eq=False)
class Lasso(Regressor):
    """Minimises ‖y − Xw − c‖² / 2n + alpha·‖w‖₁."""

    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        return self._fit(self._at_alpha(loss="squared"), X, y, sample_weight)


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNet(Lasso):
    """Minimises ‖y − Xw − c‖² / 2n + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2)."""

    l1_ratio: float = 0.5

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        solve = self._at_alpha(loss="squared", l1_ratio=self.l1_ratio)
        return self._fit(solve, X, y, sample_weight)


@dataclass(kw_only=True, repr=False, eq=False)
class LassoCV(Regressor):
    """The lasso with the `alpha_` of least cross-validated squared error.

    `alphas` is a list, or the number of values from the least that gives an empty model down to
    `eps` times that. `cv` is a number of folds, or any splitter that partitions the rows. It
    also has `alphas_`, descending, and `mse_path_`, with a column for each fold.
    """

    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        return self._fit(self._choose, X, y, sample_weight)

    def _choose(self, examples: Examples) -> Model:
        total = examples.total_weight
        grid: dict[str, Any] = {"n_lambdas": self.alphas, "min_ratio": self.eps}
        if not isinstance(self.alphas, numbers.Integral):
            grid = {"lambdas": np.unique(above_zero("alphas", self.alphas)) * total}
        result = examples.cross_validate(loss="squared", positive=self.positive, **grid)
        self.alphas_ = np.asarray(result.lambdas) / total
        self.alpha_ = result.lambda_best / total
        self.mse_path_ = np.asarray(result.fold_scores).T
        return result.model
