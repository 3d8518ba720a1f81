"""What is kept of one fit from pass to pass. None of it grows with the number of columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from blitz_ooc.arrays import Array, PerOutput
from blitz_ooc.duality import Certificate, DualPoint, Mix
from blitz_ooc.fitting.stages import Reached
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.problem import Problem
from blitz_ooc.solvers.effort import Plateau
from blitz_ooc.streaming.support import Support

_TRIAL_PASSES, _LEAST_GAIN = 4, 0.7  # Passes that shrink the gap less than this give way to sweeps.


@dataclass(frozen=True)
class Solution:
    """A model, which serves as a start at any λ for as long as it has its `scores`."""

    support: Support
    intercept: PerOutput
    scores: Array  # Empty once they are let go of.
    loss: float
    penalty: float  # At λ = 1.
    validation: float = 0.0

    @classmethod
    def of(cls, problem: Problem, support: Support, intercept: PerOutput, point: Point) -> Self:
        """Return a model with its loss, its penalty and, for a fold, its held-out loss."""
        penalty, scores = support.terms(problem, 1.0).value(support.weights), point.scores
        return cls(support, intercept, scores, point.loss, penalty, problem.validate(scores))

    @classmethod
    def zero(cls, problem: Problem) -> Self:
        """Return the model that predicts 0."""
        scores, support = np.broadcast_to(0.0, problem.shape), Support.empty(problem.n_outputs)
        zero = cls.of(problem, support, problem.per_output(0.0), problem.loss().at(scores))
        return replace(zero, scores=scores)

    def objective(self, lambda_: float) -> float:
        """Return the objective."""
        return self.loss + lambda_ * self.penalty


@dataclass(eq=False)
class Fit:
    """One problem at one λ: its best solution, and its best dual point that is feasible."""

    problem: Problem
    lambda_: float
    solution: Solution
    bound: float = 0.0
    feasible: DualPoint | None = None  # y; None stands for 0.
    shrink: float = 1.0  # The multiple of x that the last working set allows.
    gaps: list[float] = field(default_factory=list)  # After each pass that served it.
    plateaus: dict[str, Plateau] = field(default_factory=dict)  # For each kind of round.
    stall: str | None = None  # Why it can get no further.

    @property
    def strength(self) -> float:
        """The multiple of the penalty."""
        return self.lambda_ * self.problem.share

    @property
    def certificate(self) -> Certificate:
        """The objective and the best bound on it."""
        return Certificate(self.solution.objective(self.lambda_), self.bound)

    @property
    def is_slow(self) -> bool:
        """Whether working sets have ever stopped paying, as when the pool is only just enough."""
        pairs = zip(self.gaps, self.gaps[_TRIAL_PASSES:], strict=False)
        return any(late > _LEAST_GAIN * early for early, late in pairs)

    @property
    def reached(self) -> Reached:
        return self.solution.support.reached(self.problem, self.lambda_)

    def begin(self, stage: Stage | None) -> bool:
        """Go on to a stage, from the same weights. Return whether there is one."""
        if stage is not None:
            self.problem, support = self.problem.at_stage(stage), self.solution.support
            penalty = support.terms(self.problem, 1.0).value(support.weights)
            self.solution = replace(self.solution, penalty=penalty)
            self.bound, self.feasible, self.shrink, self.gaps, self.plateaus = (
                0.0,
                None,
                1.0,
                [],
                {},
            )
        return stage is not None

    def outcome(self, tol: float) -> Outcome:
        """Return the fit as it stands."""
        solution = self.solution
        outputs = solution.support.outputs(np.ravel(solution.intercept))
        return Outcome.of(self.problem, outputs, self.certificate, solution.validation).at(
            self.reached, tol
        )

    def count_round(self, rounds: str, patience: int, cut: float, tol: float) -> None:
        """Stall if `patience` such rounds lower neither gap by `cut` nor objective by `tol`."""
        plateau = self.plateaus.setdefault(rounds, Plateau(patience, cut, tol))
        if plateau.is_reached(self.certificate.gap, self.certificate.objective):
            self.stall = f"the last {patience} {rounds} gained next to nothing"

    def improve_bound(self, loss: Loss, dual: Array, mixes: Sequence[Mix]) -> None:
        """Move y to the best of these feasible mixes of it with x."""
        feasible = np.zeros(dual.shape) if self.feasible is None else self.feasible.vector
        bounds = [-loss.conjugate(mix.of(dual, feasible)) - mix.cost for mix in mixes]
        best = mixes[int(np.argmax(bounds))]
        self.feasible = DualPoint(best.of(dual, feasible), best.cost)
        self.bound = max(self.bound, *bounds)

    def release(self) -> None:
        """Let go of the vectors over rows."""
        self.solution, self.feasible = replace(self.solution, scores=np.empty(0)), None

    def extras(self, prefix: str) -> dict[str, Array]:
        """Return what a checkpoint needs besides the outcome."""
        solution, y = self.solution, self.feasible or DualPoint(np.empty(0))
        figures = np.append([solution.loss, solution.penalty, y.cost], solution.intercept)
        arrays = (
            figures,
            solution.support.records,
            solution.support.table,
            solution.scores,
            y.vector,
        )
        return {f"{prefix}-{k}": array for k, array in enumerate(arrays)}

    @classmethod
    def restore(
        cls, problem: Problem, lambda_: float, outcome: Outcome, extras: Mapping[str, Array],
        prefix: str,
    ) -> Self:  # fmt: skip
        """Return the fit that had this outcome and these extras."""
        figures, records, table, scores, y = (extras[f"{prefix}-{k}"] for k in range(5))
        loss, penalty, cost, *intercepts = figures.tolist()
        support, intercept = Support(records, table), problem.per_output(intercepts)
        solution = Solution(support, intercept, scores, loss, penalty, outcome.validation)
        feasible = DualPoint(y, cost) if len(y) else None
        return cls(
            problem.at_stage(outcome.stage), lambda_, solution, outcome.certificate.bound, feasible
        )
