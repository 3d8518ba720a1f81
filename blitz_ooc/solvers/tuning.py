"""The choice of each subproblem's size and tolerance (Blitz §3.4, BlitzWS §4.9).

Costs are counts of work, never seconds, so that a run can be repeated exactly.
"""

from collections import deque
from dataclasses import dataclass
from statistics import median

import numpy as np

from blitz_ooc.arrays import Array

_TOLERANCES = np.geomspace(0.01, 0.7, 10)


@dataclass(frozen=True)
class Iteration:
    """What one iteration was asked for, what it cost and what it achieved."""

    progress: float  # ξ
    tolerance: float  # ε
    size: float
    setup_work: float
    solve_work: float
    subproblem_gap: float  # As a share of the gap before the iteration.
    gap: float  # Likewise.


class Tuner:
    """Picks ξ and ε for the fastest linear rate that the recent iterations predict."""

    def __init__(self) -> None:
        self._setup_costs: deque[float] = deque(maxlen=5)
        self._solve_costs: deque[float] = deque(maxlen=5)
        self._speedups: deque[float] = deque(maxlen=2)

    @property
    def ready(self) -> bool:
        """Whether there is an iteration to predict from."""
        return bool(self._setup_costs)

    def record(self, iteration: Iteration) -> None:
        """Refit the constants of eqs. 8 and 9."""
        self._setup_costs.append(iteration.setup_work)
        self._solve_costs.append(
            iteration.solve_work * iteration.tolerance / max(iteration.size, 1)
        )
        promised = (1 - min(iteration.subproblem_gap, 0.99)) * iteration.progress
        self._speedups.append((1 - iteration.gap) / max(promised, 1e-300))

    def choose(self, progress: Array, sizes: Array) -> tuple[int, float]:
        """Return the index of the best candidate, given each one's ξ and size, and ε (eq. 10)."""
        speedup = max(1.0, median(self._speedups))
        gaps = np.maximum(1 - np.outer(progress * speedup, 1 - _TOLERANCES), _TOLERANCES)
        solving = median(self._solve_costs) * np.outer(sizes, 1 / _TOLERANCES)
        rates = -np.log(gaps) / (median(self._setup_costs) + solving + 1)
        candidate, tolerance = np.unravel_index(np.argmax(rates), rates.shape)
        return int(candidate), float(_TOLERANCES[tolerance])
