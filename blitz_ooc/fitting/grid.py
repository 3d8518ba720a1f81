"""The values of λ of a job."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from blitz_ooc.arrays import Array
from blitz_ooc.errors import OptionError

_DEFAULT_RATIO = 0.01
_LARGEST_LAMBDA = 1e305


@dataclass(frozen=True)
class Grid:
    """Descending values of λ, as they stand or as shares of λ_max."""

    values: Sequence[float]
    relative: bool

    @classmethod
    def single(cls, lambda_: float | None, ratio: float | None) -> Self:
        """Return the one value of a plain fit."""
        return cls([lambda_ or ratio or _DEFAULT_RATIO], relative=lambda_ is None)

    @classmethod
    def geometric(cls, count: int, min_ratio: float) -> Self:
        """Return a run from λ_max down."""
        return cls(np.geomspace(min_ratio, 1, count)[::-1].tolist(), relative=True)

    @classmethod
    def given(cls, lambdas: ArrayLike) -> Self:
        """Return a caller's values."""
        try:
            values = np.array(lambdas, float, ndmin=1)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.ndim != 1 or not len(values) or not (np.isfinite(values) & (values > 0)).all():
            raise OptionError("lambdas must be a list of positive, finite numbers")
        return cls(np.sort(values)[::-1].tolist(), relative=False)

    def lambdas(self, lambda_max: float) -> Array:
        """Return the values. If no feature is of any use, λ_max is 0, and 1 stands in for it."""
        unit = (lambda_max or 1.0) if self.relative else 1.0
        values = [float(value) * unit for value in self.values]
        if not 0 < min(values) <= max(values) < _LARGEST_LAMBDA:
            raise OptionError(f"λ = {values[0]:g} is out of range; λ_max is {lambda_max:g}")
        return np.array(values)
