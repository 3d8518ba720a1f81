"""Huber's loss."""

from dataclasses import dataclass

from blitz_ooc.losses.base.piecewise import Rounded


@dataclass(eq=False)
class Huber(Rounded):
    """½e² up to |e| = δ, then δ(|e| − δ/2), for the error e = z − y."""

    huber_delta: float
    centres_labels = True

    @property
    def slopes(self) -> tuple[float, float]:
        return -self.huber_delta, self.huber_delta
