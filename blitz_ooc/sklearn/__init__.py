"""scikit-learn estimators, with its parameter names and its scaling of the objective.

`X` is a dense or sparse matrix, a data frame, or a store: a `Store`, a path or a URL. A store holds
its own labels and weights. Named columns are matched by name. Every estimator also takes:

- `standardize`: scale each feature's penalty by its standard deviation;
- `tol`: the relative duality gap to certify, and `max_iter`: the most passes over the data;
- `mem` and `threads`, as `blitz_ooc.fit` does.

A fitted estimator has `coef_`, `intercept_`, `n_iter_`, `dual_gap_` (the relative gap) and
`model_`, the `blitz_ooc.Model`, which can be saved or exported. It follows any change to `coef_`
or `intercept_`. A table with categories or missing cells has features that are not its columns.
`coef_` then has those with a weight, and `coef_names_` their names.
"""

# ruff: noqa: E402
from blitz_ooc.errors import import_extra

import_extra("sklearn", "sklearn", "blitz_ooc.sklearn")

from blitz_ooc.sklearn.glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from blitz_ooc.sklearn.lasso import ElasticNet, ElasticNetCV, Lasso, LassoCV
from blitz_ooc.sklearn.logistic import LogisticRegression
from blitz_ooc.sklearn.logistic_cv import LogisticRegressionCV

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "Lasso",
    "LassoCV",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "TweedieRegressor",
]
