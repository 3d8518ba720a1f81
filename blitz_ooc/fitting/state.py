"""Where a job stands: what every method yields."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.stages import Reached
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.problem import Problem

Outputs: TypeAlias = tuple[Output, ...]  # A problem's: one, or one for each of its coupled classes.


@dataclass(frozen=True)
class Outcome:
    """The best that is known of one problem at one λ."""

    outputs: Outputs
    certificate: Certificate
    validation: float = 0.0
    least_loss: float = 0.0  # What the certificate's figures are counted from.
    stage: Stage | None = None  # That they are of, if not of the first fit.
    is_last: bool = True  # Whether no stage would follow, if this one were solved.

    @classmethod
    def of(
        cls, problem: Problem, outputs: Outputs, certificate: Certificate, validation: float = 0.0
    ) -> Self:
        """Return the outcome of a model of the problem's centred labels.

        If a shift of all intercepts would change nothing, they are made to sum to 0.
        """
        shift = problem.label_centre
        if problem.kind.is_coupled():
            shift = -float(np.mean([output.intercept for output in outputs]))
        if shift:
            outputs = tuple(replace(each, intercept=each.intercept + shift) for each in outputs)
        return cls(outputs, certificate, validation, problem.least_loss, problem.stage)

    def at(self, reached: Reached, tol: float) -> Self:
        """Return the same outcome, given where its weights stand among the stages."""
        is_last = reached.next_stage(tol) is None
        return replace(self, least_loss=self.least_loss + reached.excess(), is_last=is_last)

    @property
    def progress(self) -> float:
        """The relative gap or, if another stage is to follow, that of a fit yet to begin."""
        return self.certificate.relative_gap if self.is_last else 1.0

    @property
    def objective(self) -> float:
        """The objective, as users have it."""
        return self.certificate.objective + self.least_loss

    @property
    def n_weights(self) -> int:
        return sum(len(output.features) for output in self.outputs)

    def best_with(self, other: Self) -> Self:
        """Return the better model, which is this one in a tie, with the better bound."""
        best = min(self, other, key=lambda outcome: outcome.certificate.objective)
        bound = max(self.certificate.bound, other.certificate.bound)
        return replace(best, certificate=Certificate(best.certificate.objective, bound))


@dataclass(frozen=True, kw_only=True)
class State:
    """Where a method stands. It may stop at any state, so each is a whole result."""

    passes: int
    lambda_max: float | None
    lambdas: Array
    outcomes: Sequence[Sequence[Outcome]]  # For each λ, one for each problem.
    threshold: float | None = None
    resident_columns: int | None = None
    runners_up: Array | None = None  # Ascending ids, for a later warm start.
    scan_seconds: float | None = None
    bytes_read: int | None = None  # If not the source's own count.
    stall: str | None = None  # Why some fit can get no further.
    extras: Callable[[], Mapping[str, Array]] = dict  # For a checkpoint, besides the outcomes.

    @property
    def worst_gap(self) -> float:
        """The greatest relative gap."""
        gaps = [outcome.progress for row in self.outcomes for outcome in row]
        return float(np.max(gaps))
