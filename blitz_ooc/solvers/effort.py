"""What a solve has spent, and whether it still gains anything."""

import math
from dataclasses import dataclass

RESOLUTION = 1e-13  # A share of the objective that is lost in its rounding.
MOST_STEPS = 1000  # In one solve. Then comes a pass, which reports and counts towards the limits.


@dataclass
class Effort:
    """The steps of one solve, and those of them, with their work, that were not exact."""

    steps: int = 0
    descent_steps: int = 0
    descent_work: float = 0.0

    @property
    def is_spent(self) -> bool:
        """Whether the solve must give way, though it may still be gaining."""
        return self.steps >= MOST_STEPS


class Plateau:
    """Notices when `patience` iterations together have gained nothing.

    To gain is to cut the gap by the share `cut`, or the objective by the share `fall`.
    """

    def __init__(self, patience: int, cut: float = 0.01, fall: float = 0.0) -> None:
        self._patience, self._cut, self._fall = patience, cut, max(fall, RESOLUTION)
        self._gap = self._objective = math.inf
        self._idle = 0

    def is_reached(self, gap: float, objective: float) -> bool:
        """Count an iteration that ended with these figures."""
        self._idle += 1
        if gap < (1 - self._cut) * self._gap:
            self._gap, self._idle = gap, 0
        if objective < (1 - self._fall) * self._objective:
            self._objective, self._idle = objective, 0
        return self._idle >= self._patience
