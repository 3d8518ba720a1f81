"""All the fits of a job."""

from collections.abc import Iterator, Sequence
from typing import Any

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.state import State
from blitz_ooc.streaming.fits import Fit, Solution
from blitz_ooc.streaming.passes import Passes


class FitTable:
    """A *chain* of fits for each problem, with a fit at each λ, descending."""

    def __init__(self, job: Job, passes: Passes, window: int, passes_without_y: int = 0) -> None:
        """A pass serves up to `window` fits. y stays at 0 for a fit's first `passes_without_y`."""
        self._job, self._passes, self._passes_without_y = job, passes, passes_without_y
        self._is_large = len(job.grid.values) * len(job.problems) > window
        self.tol, self.lambda_max = job.stop.tol, 0.0
        self.chains: list[list[Fit]] = []

    def resume(self) -> bool:
        """Take up the fits of the checkpoint, if there is one."""
        job = self._job
        if job.checkpoint is None or (saved := job.checkpoint.load()) is None:
            return False
        self.lambda_max = saved.lambda_max
        rows = list(zip(job.grid.lambdas(self.lambda_max).tolist(), saved.outcomes, strict=True))
        self.chains = [
            [
                Fit.restore(problem, lambda_, outcomes[k], saved.extras, f"fit-{k}-{row}")
                for row, (lambda_, outcomes) in enumerate(rows)
            ]
            for k, problem in enumerate(job.problems)
        ]
        for fit in self.unfinished():
            if not len(fit.solution.scores):  # It was finished, to a looser tolerance.
                fit.solution = Solution.zero(fit.problem)
        return True

    @property
    def fits(self) -> list[Fit]:
        """Every fit, greatest λ first."""
        return [fit for row in zip(*self.chains, strict=True) for fit in row]

    @property
    def n_weights(self) -> int:
        """The weights that are held. Fits may share a support."""
        return sum({id(s := fit.solution.support): len(s) for fit in self.fits}.values())

    def unfinished(self) -> list[Fit]:
        """Return the fits that need more work, greatest λ first."""
        return [fit for fit in self.fits if not self._is_finished(fit)]

    def in_turn(self, batch: Sequence[Fit]) -> Iterator[Fit]:
        """Yield those of `batch` that are unfinished, down each chain, and hand on the results."""
        members = set(batch)
        for chain in self.chains:
            for fit, successor in zip(chain, [*chain[1:], None], strict=True):
                if fit in members and not self._is_finished(fit):
                    yield fit
                self._hand_on(fit, successor)

    def state(self, resident_columns: int = 0, **details: Any) -> State:
        """Return the fits as they stand, with these other fields."""
        failed = (fit for fit in self.fits if fit.certificate.relative_gap > self.tol)
        return State(
            passes=self._passes.count,
            lambda_max=self.lambda_max if self._job.problems[0].penalty.has_lambda_max else None,
            lambdas=self._job.grid.lambdas(self.lambda_max),
            outcomes=[[fit.outcome() for fit in row] for row in zip(*self.chains, strict=True)],
            scan_seconds=self._passes.seconds,
            stall=next((fit.stall for fit in failed if fit.stall), None),
            extras=self._extras,
            resident_columns=resident_columns,
            **details,
        )

    def _is_finished(self, fit: Fit) -> bool:
        return bool(fit.stall) or fit.certificate.relative_gap <= self.tol

    def _hand_on(self, fit: Fit, successor: Fit | None) -> None:
        """Give the next λ this solution if it is the better start, and free what is finished."""
        solution = fit.solution
        if successor is not None and len(solution.scores) and not self._is_finished(successor):
            objective = solution.objective(successor.lambda_)
            if objective < successor.certificate.objective:
                successor.solution = solution
        if len(fit.gaps) < self._passes_without_y:
            fit.feasible = None
        if self._is_large and self._is_finished(fit):
            fit.release()

    def _extras(self) -> dict[str, Array]:
        extras: dict[str, Array] = {}
        for k, chain in enumerate(self.chains):
            for row, fit in enumerate(chain):
                extras |= fit.extras(f"fit-{k}-{row}")
        return extras
