"""All the fits of a job."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.checkpoint import Saved
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.stages import SEPARATED
from blitz_ooc.fitting.state import State
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.streaming.fits import Fit, Solution
from blitz_ooc.streaming.opening import Ranking, open_fits, separation
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.working_set import WorkingSet

# While x moves far, rescaling it beats any step from y. So y stays at 0, which needs no product.
_PASSES_WITHOUT_Y = 4


class FitTable:
    """A *chain* of fits for each problem, with a fit at each λ, descending."""

    def __init__(
        self, job: Job, passes: Passes, working: WorkingSet, rank: Ranking | None, delays_y: bool
    ) -> None:
        """Take up the checkpoint's fits or, without one, make the opening pass under `rank`."""
        self._job, self._passes, self._delays_y, self.tol = job, passes, delays_y, job.stop.tol
        self._is_large = len(job.grid.values) * len(job.problems) > working.allocation.window
        saved = job.checkpoint.load() if job.checkpoint else None
        self.is_resumed, self.is_cold = saved is not None, not (saved or any(job.starts))
        if saved is None:
            self.lambda_max, self.chains = open_fits(job, passes, working, rank)
        else:
            self.lambda_max, self.chains = saved.lambda_max, _restored(job, saved)
        for fit in self.unfinished():
            if not len(fit.solution.scores):  # It was finished, to a looser tolerance.
                fit.solution = Solution.zero(fit.problem)

    @property
    def fits(self) -> list[Fit]:
        """Every fit, greatest λ first."""
        return [fit for row in zip(*self.chains, strict=True) for fit in row]

    @property
    def n_weights(self) -> int:
        """The weights that are held. Fits may share a support."""
        return sum({id(s := fit.solution.support): s.table.size for fit in self.fits}.values())

    def unfinished(self) -> list[Fit]:
        """Return the fits that need more work, greatest λ first."""
        return [fit for fit in self.fits if not self._is_finished(fit)]

    @property
    def has_stages(self) -> bool:
        """Whether penalties change as the fits go on, so that no column can be ruled out."""
        return self._job.problems[0].has_stages

    def in_turn(self, batch: Sequence[Fit], every_stage: bool = True) -> Iterator[Fit]:
        """Yield those of `batch` that are unsolved, down each chain, and hand on the results."""
        members = set(batch)
        for chain in self.chains:
            for fit, successor in zip(chain, [*chain[1:], None], strict=True):
                while True:
                    if fit in members and not self._is_solved(fit):
                        yield fit
                    self._hand_on(fit, successor)
                    if not (self._goes_on(fit) and every_stage):
                        break
                self._free(fit)

    def why_separated(self, fit: Fit) -> str:
        """Say which features without a penalty leave a fit with no optimum."""
        if fit.problem.stage:
            return SEPARATED
        return separation(fit.solution.support.ids, self._job.source)

    def state(self, resident_columns: int = 0, **details: Any) -> State:
        """Return the fits as they stand, with these other fields."""
        failed = (fit for fit in self.fits if fit.certificate.relative_gap > self.tol)
        return State(
            passes=self._passes.count,
            lambda_max=self.lambda_max if self._job.problems[0].penalty.has_lambda_max else None,
            lambdas=self._job.grid.lambdas(self.lambda_max),
            outcomes=[
                [fit.outcome(self.tol) for fit in row] for row in zip(*self.chains, strict=True)
            ],
            scan_seconds=self._passes.seconds,
            stall=next((fit.stall for fit in failed if fit.stall), None),
            extras=self._extras,
            resident_columns=resident_columns,
            **details,
        )

    def _is_solved(self, fit: Fit) -> bool:
        """Whether its present stage is over."""
        return bool(fit.stall) or fit.certificate.relative_gap <= self.tol

    def _next_stage(self, fit: Fit) -> Stage | None:
        return fit.reached.next_stage(self.tol) if self.has_stages and not fit.stall else None

    def _is_finished(self, fit: Fit) -> bool:
        return self._is_solved(fit) and self._next_stage(fit) is None

    def _goes_on(self, fit: Fit) -> bool:
        return self._is_solved(fit) and fit.begin(self._next_stage(fit))

    def _hand_on(self, fit: Fit, successor: Fit | None) -> None:
        """Give the next λ this solution if it is the better start, and both are first fits."""
        solution = fit.solution
        if successor is None or fit.problem.stage or successor.problem.stage:
            return
        if len(solution.scores) and not self._is_solved(successor):
            objective = solution.objective(successor.lambda_)
            if objective < successor.certificate.objective:
                successor.solution = solution

    def _free(self, fit: Fit) -> None:
        if self._delays_y and len(fit.gaps) < _PASSES_WITHOUT_Y:
            fit.feasible = None
        if self._is_large and self._is_finished(fit):
            fit.release()

    def _extras(self) -> dict[str, Array]:
        parts = (fit.extras(f"fit-{number}") for number, fit in enumerate(self.fits))
        return {name: array for part in parts for name, array in part.items()}


def _restored(job: Job, saved: Saved) -> list[list[Fit]]:
    cells = itertools.product(job.grid.lambdas(saved.lambda_max).tolist(), job.problems)
    pairs = zip(cells, itertools.chain(*saved.outcomes), strict=True)
    fits = [
        Fit.restore(problem, lambda_, outcome, saved.extras, f"fit-{number}")
        for number, ((lambda_, problem), outcome) in enumerate(pairs)
    ]
    return [fits[first :: len(job.problems)] for first in range(len(job.problems))]
