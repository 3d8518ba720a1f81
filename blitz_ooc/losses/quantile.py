"""The quantile loss."""

from dataclasses import dataclass

from blitz_ooc.losses.base.piecewise import Kinked


@dataclass(eq=False)
class Quantile(Kinked):
    """q·max(0, y − z) + (1 − q)·max(0, z − y), for the level q."""

    quantile: float

    @property
    def slopes(self) -> tuple[float, float]:
        return -self.quantile, 1 - self.quantile
