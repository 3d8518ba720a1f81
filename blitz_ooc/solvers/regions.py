"""The regions in which a subproblem must agree with the whole problem.

Lengths are in the metric in which the minimised function is 1-strongly convex. y is the
feasible point, x the last subproblem's solution, `gap` is Δ and `separation` is ‖x − y‖.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np


@dataclass(frozen=True)
class Capsule:
    """The points within `radius` of the segment from y + near·(x − y) to y + far·(x − y)."""

    near: float
    far: float
    radius: float


Region: TypeAlias = Callable[[float, float, float], Capsule]

# Where β is sampled, as a share of its range: densely at both ends, where the extremes lie.
_SAMPLES = (1 - np.cos(np.linspace(0, np.pi, 1025)[1:-1])) / 2
# Sampling underestimates a maximum; this margin is larger than that error.
_MARGIN = 1 + 1e-4


def ball(progress: float, gap: float, separation: float) -> Capsule:
    """Return the ball around y that removes a share `progress` of the gap (Blitz, eq. 8)."""
    return Capsule(0.0, 0.0, math.sqrt(2 * progress**3 * max(gap, 0.0)))


def capsule(progress: float, gap: float, separation: float) -> Capsule:
    """Return the capsule that removes a share `progress`, ξ, of the gap (BlitzWS, §2.5)."""
    if progress >= 1 or gap <= 0:
        return safe_region(gap, separation)
    slack = max(0.0, 1 - separation**2 / (2 * gap))
    # τ_ξ(β) of eq. 6 is positive up to the lesser root of 2(1 − slack)β² − bβ + ξ.
    b = 2 + progress - slack
    beta = _SAMPLES * 2 * progress / (b + math.sqrt(b * b - 8 * (1 - slack) * progress))
    bracket = 1 + beta / (1 - beta) * slack - (1 - progress) / (1 - 2 * beta)
    radii = _MARGIN * beta * np.sqrt(2 * gap * np.maximum(bracket, 0))
    radius = float(radii.max())
    if separation == 0:
        return Capsule(0.0, 0.0, radius)
    nearest = min(0.0, float((beta * separation - radii).min()))
    farthest = float((beta * separation + radii).max())
    return Capsule((nearest + radius) / separation, (farthest - radius) / separation, radius)


def safe_region(gap: float, separation: float) -> Capsule:
    """Return the ball that holds the optimum (BlitzScreen, BlitzWS Theorem 5.1)."""
    return Capsule(0.5, 0.5, math.sqrt(max(0.0, gap - separation**2 / 4)))


REGIONS: dict[str, Region] = {"ball": ball, "capsule": capsule}
