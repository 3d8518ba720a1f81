"""Limited-memory Blitz (§3.6), for any number of problems and values of λ in shared passes."""

import math
from collections.abc import Generator, Mapping, Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Mix
from blitz_ooc.fitting.job import Job, State
from blitz_ooc.methods.blitz.planner import DualUpdate, plan_pass
from blitz_ooc.solvers.blitz import MARGIN
from blitz_ooc.solvers.effort import MOST_STEPS
from blitz_ooc.solvers.exact.finish import can_finish
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.streaming.fits import Fit, Support
from blitz_ooc.streaming.opening import empty_solution, open_fits
from blitz_ooc.streaming.stream import Stream
from blitz_ooc.streaming.sweeps import Sweeper

_CROWDED = 0.92  # Supports that fill this share of the pool leave too little for other columns.
# A solve gives way to a pass once it has cost this many readings of the data, and has brought
# the gap down to ε of the last pass's. The more it has cost, the looser ε is.
_SOLVE_WORK, _PATIENT_SPENDING = 2.0, 1.5
_TIGHTEST, _LOOSEST = 0.003, 0.05
_TRIAL_PASSES, _LEAST_GAIN = 4, 0.7  # Passes that shrink the gap less than this give way to sweeps.
# While x moves far, rescaling it beats any step from y. So y stays at 0, which needs no product.
_PASSES_WITHOUT_Y = 4
_RUNNERS_UP = 3  # For each weight.
# A fit has stalled unless so many sweeps, or solves of the greatest length, cut the gap by so much.
_SWEEP_PATIENCE, _SOLVE_PATIENCE = (100, 0.01), (3, 0.1)


def blitz_states(job: Job) -> Generator[State, None, None]:
    """Yield the state after each pass and the solves that follow it."""
    yield from states_of(Driver(Stream(job)))


def states_of(driver: "Driver") -> Generator[State, None, None]:
    """Run Blitz's driver, or a baseline's."""
    if not driver.resume():
        driver.open()
        yield driver.state()
    elif not driver.unfinished():
        yield driver.state()
    while fits := driver.unfinished():
        driver.advance(fits)
        yield driver.state()


class Driver:
    """`table` has a row for each λ, descending, and a fit of each problem in each row."""

    def __init__(self, stream: Stream) -> None:
        self._stream, self._job = stream, stream.job
        self._lambda_max = 0.0
        self._table: list[list[Fit]] = []
        self._sweeper: Sweeper | None = None
        self._threshold: float | None = None
        self._resident = 0

    def open(self) -> None:
        """Make the first pass, and solve on what it loaded."""
        self._lambda_max, self._table = open_fits(self._stream)
        self._solve(self.unfinished()[: self._stream.plan.window], {})
        if self._threshold is not None:  # That pass measured distances at λ = 1.
            self._threshold *= self._table[-1][0].lambda_

    def resume(self) -> bool:
        """Take up the fits of the checkpoint, if there is one."""
        job = self._job
        if job.checkpoint is None or (arrays := job.checkpoint.load()) is None:
            return False
        self._lambda_max = float(arrays["lambda_max"])
        self._table = [
            [
                Fit.restore(problem, lambda_, arrays, f"{row}-{column}-")
                for column, problem in enumerate(job.problems)
            ]
            for row, lambda_ in enumerate(job.grid.lambdas(self._lambda_max).tolist())
        ]
        for fit in self.unfinished():
            if fit.solution.scores is None:  # It was finished, to a looser tolerance.
                fit.solution = empty_solution(self._stream, fit.problem)
        return True

    def unfinished(self) -> list[Fit]:
        """Return the fits that need more work, greatest λ first."""
        return [fit for row in self._table for fit in row if not self._is_finished(fit)]

    def advance(self, unfinished: Sequence[Fit]) -> None:
        """Make one pass, for as many fits as it can serve."""
        stream = self._stream
        supports = {id(s := fit.solution.support): len(s) for row in self._table for fit in row}
        stream.make_room(sum(supports.values()))
        if batch := self._batch(unfinished):
            self._sweeper = None
            updates = self._plan(batch, may_screen=len(batch) == len(unfinished))
            if updates is not None:
                self._solve(batch, {update.fit: update.dual for update in updates})
        else:
            self._sweep(unfinished[0])

    def state(self) -> State:
        """Return the fits as they stand."""
        has_lambda_max = self._job.problems[0].penalty.l1_ratio > 0
        return State(
            passes=self._stream.passes,
            lambda_max=self._lambda_max if has_lambda_max else None,
            lambdas=self._job.grid.lambdas(self._lambda_max),
            outcomes=[[fit.outcome() for fit in row] for row in self._table],
            threshold=self._threshold,
            resident_columns=self._resident,
            runners_up=self._runners_up(),
            scan_seconds=self._stream.scan_seconds,
            stall=next(
                (fit.stall for row in self._table for fit in row if self._failed(fit)), None
            ),
            arrays=self._arrays,
        )

    def _plan(self, batch: Sequence[Fit], may_screen: bool) -> list[DualUpdate] | None:
        return plan_pass(self._stream, batch, may_screen)

    def _runners_up(self) -> Array | None:
        """Return the nearest columns without a weight: most of tomorrow's newcomers are there."""
        if self._threshold is None or len(self._table) > 1:
            return None
        pool, support = (
            self._stream.pool,
            Support.join([f.solution.support for f in self._table[0]]),
        )
        ids = pool.block.ids[np.argsort(pool.distances)]
        return np.sort(ids[~np.isin(ids, support.ids)][: _RUNNERS_UP * len(support)])

    def _arrays(self) -> dict[str, Array]:
        arrays = {"lambda_max": np.array(self._lambda_max)}
        for row, fits in enumerate(self._table):
            for column, fit in enumerate(fits):
                arrays |= fit.arrays(f"{row}-{column}-")
        return arrays

    def _is_finished(self, fit: Fit) -> bool:
        return bool(fit.stall) or fit.certificate.relative_gap <= self._job.options.tol

    def _failed(self, fit: Fit) -> bool:
        return bool(fit.stall) and fit.certificate.relative_gap > self._job.options.tol

    def _batch(self, unfinished: Sequence[Fit]) -> list[Fit]:
        """Return the first fits whose supports fit in the pool together; none if one must sweep."""
        stream = self._stream
        batch: list[Fit] = []
        union = Support()
        for fit in unfinished[: stream.plan.window]:
            joined = Support.join([union, fit.solution.support])
            fits_in = stream.pool.load(joined.entries, len(joined)) <= _CROWDED
            if stream.holds_all or (fits_in and not _is_slow(fit)):
                batch.append(fit)
                union = joined
            elif not batch:
                break
        return batch

    def _solve(self, batch: Sequence[Fit], scanned: Mapping[Fit, Array]) -> None:
        """Solve on the pool, each problem down its values of λ. `scanned` has the pass's x."""
        pool = self._stream.pool
        self._threshold = pool.threshold if math.isfinite(pool.threshold) else None
        self._resident = pool.count
        if pool.count == self._stream.plan.shape.n_columns or (
            pool.clearance == math.inf and len(self._job.problems) <= self._stream.plan.window
        ):
            batch = self.unfinished()
        members = set(batch)
        for chain in zip(*self._table, strict=True):
            for number, fit in enumerate(chain):
                if fit in members and not self._is_finished(fit):
                    self._solve_fit(fit, scanned.get(fit), len(batch))
                self._hand_on(fit, chain[number + 1 :][:1])

    def _solve_fit(self, fit: Fit, scanned: Array | None, n_fits: int) -> None:
        stream, tol = self._stream, self._job.options.tol
        if self._job.out_of_time() or not stream.holds(fit.solution.support):
            return
        subproblem = stream.subproblem(fit.problem, fit.strength, fit.solution)
        gap, began = fit.certificate.gap, stream.workspace.work
        allowance = _SOLVE_WORK * max(stream.plan.shape.nnz, 1) / math.sqrt(n_fits)
        for iterate in stream.blitz.iterates(subproblem, MARGIN * tol):
            spent = (stream.workspace.work - began) / allowance
            reduction = min(_TIGHTEST * max(spent / _PATIENT_SPENDING, 1) ** 2, _LOOSEST)
            is_enough = spent >= 1 and iterate.own_gap <= reduction * gap
            if is_enough and not self._is_clear(subproblem, subproblem.point.dual, scanned):
                break
        stream.remember(subproblem)
        fit.shrink = iterate.scale * (1 - 1e-14)
        support = stream.support(subproblem)
        fit.solution = stream.solution(fit.problem, support, subproblem.intercept, subproblem.point)
        if self._is_clear(subproblem, iterate.feasible, scanned):
            fit.improve_bound(subproblem.rows, iterate.feasible, [Mix(1.0, 0.0, iterate.cost)])
        if subproblem.effort.is_spent:
            fit.count_round(f"solves of {MOST_STEPS:,} steps", *_SOLVE_PATIENCE, tol)
        elif stream.pool.clearance == math.inf and not self._job.out_of_time():
            fit.stall = _why_stuck(stream, subproblem)
        fit.gaps.append(fit.certificate.gap)

    def _is_clear(self, subproblem: Subproblem, dual: Array, scanned: Array | None) -> bool:
        """Whether `dual` is too near the scanned x to violate any column that is not resident."""
        clearance = self._stream.pool.clearance
        if scanned is None or not 0 < clearance < math.inf:
            return clearance == math.inf
        return subproblem.rows.weighting.length(dual - scanned) <= clearance

    def _sweep(self, fit: Fit) -> None:
        if self._sweeper is None or self._sweeper.fit is not fit:
            self._sweeper = Sweeper(self._stream, fit)
        fit.shrink = 1.0
        self._sweeper.sweep(may_screen=len(self.unfinished()) == 1)
        self._threshold, self._resident = None, len(fit.solution.support)
        fit.gaps.append(fit.certificate.gap)
        fit.count_round("sweeps", *_SWEEP_PATIENCE, self._job.options.tol)
        chain = [row[self._job.problems.index(fit.problem)] for row in self._table]
        self._hand_on(fit, chain[chain.index(fit) + 1 :][:1])

    def _hand_on(self, fit: Fit, successors: Sequence[Fit]) -> None:
        """Give the next λ this solution if it is the better start, and free what is finished."""
        solution = fit.solution
        for successor in successors:
            is_better = solution.objective(successor.lambda_) < successor.certificate.objective
            if is_better and solution.scores is not None and not self._is_finished(successor):
                successor.solution = solution
        if len(fit.gaps) < _PASSES_WITHOUT_Y and self._job.options.region == "capsule":
            fit.feasible = None
        n_fits = len(self._table) * len(self._job.problems)
        if self._is_finished(fit) and n_fits > self._stream.plan.window:
            fit.release()


def _why_stuck(stream: Stream, subproblem: Subproblem) -> str:
    """Say why a solve over every column that matters could get no further, if it fell short."""
    if stream.blitz.finishes and not can_finish(subproblem):
        return "descent gains nothing more, and --mem has no room to factorise the weights' columns"
    return "no step gains any more, as rounding in float64 is too coarse for these values and λ"


def _is_slow(fit: Fit) -> bool:
    """Whether working sets have ever stopped paying, as when the pool is only just big enough."""
    gaps = fit.gaps
    return any(
        late > _LEAST_GAIN * early for early, late in zip(gaps, gaps[_TRIAL_PASSES:], strict=False)
    )
