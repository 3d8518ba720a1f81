"""The estimators whose loss is half a Tweedie deviance: for counts, costs and amounts."""

import numbers
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

from sklearn.metrics import d2_tweedie_score

from blitz_ooc.errors import OptionError
from blitz_ooc.sklearn.arguments import check_choice
from blitz_ooc.sklearn.estimator import Regressor

_LOSS_OF_POWER: dict[Any, str] = {0: "squared", 1: "poisson", 2: "gamma"}


@dataclass(repr=False, eq=False)
class _DevianceRegressor(Regressor):
    """Its labels' variance is their mean to the `power`."""

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 1.0
    warm_start: bool = False
    solver: str = "lbfgs"  # These steer scikit-learn's solver, and cannot change the optimum.
    verbose: int = 0

    def objective(self) -> dict[str, Any]:
        check_choice("solver", self.solver, ("lbfgs", "newton-cholesky"))
        penalty = {"l1_ratio": self.l1_ratio, "positive": self.positive}
        return _loss_options(self.power, self.link) | penalty

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit to a matrix and its labels, or to a store."""
        return self._keep(self._at_alpha(X, [y], sample_weight))

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return D²: the share of the deviance about the mean of `y` that the model explains."""
        means = self.predict(X)
        return float(d2_tweedie_score(y, means, sample_weight=sample_weight, power=self.power))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.power != 0
        return tags


@dataclass(repr=False, eq=False)
class PoissonRegressor(_DevianceRegressor):
    """Minimises half the mean Poisson deviance + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2).

    The link is the logarithm, no label may be negative, and the penalty is pure L1 by default.
    """

    power: ClassVar[float] = 1
    link: ClassVar[str] = "log"


@dataclass(repr=False, eq=False)
class GammaRegressor(_DevianceRegressor):
    """Minimises half the mean gamma deviance + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2).

    The link is the logarithm, labels must be above 0, and the penalty is pure L1 by default.
    """

    power: ClassVar[float] = 2
    link: ClassVar[str] = "log"


@dataclass(kw_only=True, repr=False, eq=False)
class TweedieRegressor(_DevianceRegressor):
    """Minimises half the mean Tweedie deviance + alpha·(l1_ratio·‖w‖₁ + (1 − l1_ratio)·‖w‖² / 2).

    `power` is 0, which is least squares with the identity for `link`, or from 1 (Poisson) to 2
    (gamma), with the logarithm. The penalty is pure L1 by default.
    """

    power: float = 0.0
    link: str = "auto"


def _loss_options(power: Any, link: Any) -> dict[str, Any]:
    if not (isinstance(power, numbers.Real) and (power == 0 or 1 <= float(power) <= 2)):
        raise OptionError(
            f"power must be 0 (normal), or from 1 (Poisson) to 2 (gamma), not {power!r}"
        )
    if link not in ("auto", own := "log" if power else "identity"):
        raise OptionError(f"with power={power}, link must be 'auto' or {own!r}, not {link!r}")
    if power in _LOSS_OF_POWER:
        return {"loss": _LOSS_OF_POWER[power]}
    return {"loss": "tweedie", "tweedie_power": float(power)}
