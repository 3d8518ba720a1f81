"""The estimators with squared loss."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils.metadata_routing import UNUSED

from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.model import Model
from blitz_ooc.sklearn.arguments import check_choice, checked_number, checked_numbers, is_count
from blitz_ooc.sklearn.estimator import Regressor
from blitz_ooc.sklearn.examples import examples_of
from blitz_ooc.sklearn.search import Search, router


@dataclass(kw_only=True, repr=False, eq=False)
class _LeastSquaresRegressor(Regressor):
    """Its own parameters steer scikit-learn's solver, and cannot change the optimum."""

    precompute: Any = False
    copy_X: bool = True
    random_state: Any = None
    selection: str = "cyclic"

    l1_ratio = 1.0  # A parameter only where a subclass declares it.

    def objective(self) -> dict[str, Any]:
        check_choice("selection", self.selection, ("cyclic", "random"))
        return {"loss": "squared", "l1_ratio": self.l1_ratio, "positive": self.positive}


@dataclass(repr=False, eq=False)
class Lasso(_LeastSquaresRegressor):
    """Minimises ‖y − Xw − c‖² / 2n + alpha·‖w‖₁.

    Args:
        alpha: The penalty's strength. 0 is least squares.
        positive: Allow no negative weight.
        warm_start: Start from the last fit, or from an assigned `coef_`.
    """

    __metadata_request__fit: ClassVar[dict[str, Any]] = {"check_input": UNUSED}

    alpha: float = 1.0
    _: KW_ONLY
    warm_start: bool = False

    def fit(
        self, X: Any, y: Any = None, sample_weight: Any = None, check_input: bool = True
    ) -> Self:
        """Fit to a matrix and its labels, or to a store. Each column of a 2-D `y` is a target.

        The input is checked whatever `check_input` says.
        """
        table = np.asarray(y)
        targets = list(table.T) if table.ndim == 2 and table.shape[1] else [y]
        return self._keep(self._at_alpha(X, targets, sample_weight))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNet(Lasso):
    """Minimises ‖y − Xw − c‖² / 2n + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2).

    Args:
        l1_ratio: The L1 share of the penalty. The other parameters are those of `Lasso`.
    """

    l1_ratio: float = 0.5


@dataclass(kw_only=True, repr=False, eq=False)
class LassoCV(_LeastSquaresRegressor):
    """The lasso with the `alpha_` of least cross-validated squared error.

    It also has `alphas_`, descending, and `mse_path_`, with a column for each split.

    Args:
        alphas: A list, or the number of values from the least that gives an empty model.
        eps: The last of those values, as a share of the first.
        cv: A number of folds, a splitter, or a list of splits.
        n_jobs: Stands for `threads`, unless that is given.
    """

    eps: float = 1e-3
    alphas: Any = 100
    cv: Any = None
    precompute: Any = "auto"
    n_jobs: int | None = None
    verbose: int | bool = False

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, **params: Any) -> Self:
        """Fit to a matrix and its labels, or to a store. `params` are routed to the splitter."""
        return self._keep([self._choose(X, y, sample_weight, params)])

    def get_metadata_routing(self) -> Any:
        """Return scikit-learn's description of where `fit` sends its `params`."""
        return router(self)

    def _choose(self, X: Any, y: Any, weights: Any, metadata: dict[str, Any]) -> Model:
        ratios = checked_numbers("l1_ratio", self.l1_ratio, "from 0 to 1").tolist()
        with examples_of(self, X, y, weights) as examples:
            search, total = Search(examples, None, metadata), examples.total_weight
            grid = self._grid(total, min(ratios))
            paths = [search.path(self.objective() | {"l1_ratio": each}, grid) for each in ratios]
            errors = -np.array([path.scores.T for path in paths])
            ratio, place = np.unravel_index(errors.mean(axis=2).argmin(), errors.shape[:2])
            alphas = np.array([[step.lambda_ for step in path.steps] for path in paths]) / total
            if not grid.relative:
                alphas[:] = np.unique(self.alphas)[::-1]  # As they were given, to the last digit.
            self.alpha_, self.l1_ratio_ = float(alphas[ratio, place]), ratios[ratio]
            self.alphas_ = alphas if grid.relative and len(ratios) > 1 else alphas[0]
            self.mse_path_ = errors if len(ratios) > 1 else errors[0]
            return paths[ratio].steps[place].model()

    def _grid(self, total_weight: float, least_ratio: float) -> Grid:
        if np.ndim(self.alphas):
            alphas = checked_numbers("alphas", self.alphas, "at least 0 and finite")
            return Grid((np.unique(alphas)[::-1] * total_weight).tolist(), relative=False)
        if isinstance(self.alphas, float) and self.alphas > 0:
            return Grid([self.alphas * total_weight], relative=False)
        if not is_count(self.alphas):
            raise OptionError(f"alphas must be a count or a list, not {self.alphas!r}")
        if not least_ratio:
            raise OptionError("with l1_ratio=0, no alpha gives an empty model; list the alphas")
        eps = checked_number("eps", self.eps, "above 0 and at most 1")
        return Grid(np.geomspace(1, eps, self.alphas).tolist(), relative=True)


@dataclass(kw_only=True, repr=False, eq=False)
class ElasticNetCV(LassoCV):
    """The elastic net with the `alpha_` and `l1_ratio_` of least cross-validated squared error.

    Args:
        l1_ratio: One value, or a list. `alphas_` and `mse_path_` then have an axis for it, first.
            The other parameters are those of `LassoCV`.
    """

    l1_ratio: Any = 0.5
