"""One problem at one λ, from pass to pass."""

import math
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.stages import SEPARATED, aim
from blitz_ooc.fitting.state import Outcome, Outputs
from blitz_ooc.methods.tall.columns import ColumnSet, Picks
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.planner import TallPlanner
from blitz_ooc.methods.tall.scan import ColumnScan
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.sums.request import Request
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.solvers.effort import Plateau

_ENOUGH = 0.03  # A solve aims at this share of the tolerance.
_FAST = 0.05  # After a step that shrinks the violation so much, the Gram matrix may lag.
_STALE = 0.5  # One that lags is formed again after a step that leaves more of it than this.
_PATIENCE = 20, 0.05  # A fit has stalled unless so many passes cut the gap by so much.
# A sample serves for at most so many steps, until one lowers its objective by less than this share.
_SAMPLE_STEPS, _SAMPLE_FALL = 10, 0.01
_SAMPLE_REDUCTION = 0.1  # Of the worst violation, by each of its solves.
_SAMPLE_ENTRIES = 25  # A sample says too little of a column that has fewer in it.
_ROUNDING = 1e-10  # A gap that stalls below this has met the rounding of sums over many rows.


class TallFit:
    """The best that is known of a fit and, while it is being solved, its working set."""

    _descent: Descent
    _sums: PassSums  # Of the latest pass.
    _before: float  # The objective before it.
    _enough: float  # The violation that the latest solve aimed at.

    def __init__(
        self, null: NullModel, lambda_: float, n_shelves: int, passes: TallPasses, tol: float
    ) -> None:
        self._null, self._lambda, self._n_shelves = null, lambda_, n_shelves
        self._passes, self._tol, self._chain = passes, tol, null.chain
        self.outcome, self.stall = null.outcome(lambda_, tol), null.stall
        self.first_stage = self._cold = (
            self.outcome.outputs
        )  # Others start from that stage's model.
        self._nothing = ColumnSet().picks(len(self._cold))
        self.runners_up = self._nothing  # The nearest columns, once the first stage is over.
        self.is_active = False
        self._scans = passes.scans(n_shelves)
        self._scan: ColumnScan | None = None
        self.planner = TallPlanner(passes, null.chain, passes.scan_bytes(self._scans[0]))
        self._plateau, self._sample_steps = Plateau(*_PATIENCE, _ENOUGH * tol), 0

    @property
    def is_finished(self) -> bool:
        return bool(self.stall) or self.outcome.progress <= self._tol

    @property
    def is_sampling(self) -> bool:
        return self._stride > 1

    @property
    def n_columns(self) -> int:
        """The size of its working set."""
        return len(self._descent.columns) if self.is_active else 0

    @property
    def size(self) -> int:
        """The memory of its part of a pass."""
        return self.planner.size_of(self._descent.arrangement)

    @property
    def idle_size(self) -> int:
        """The memory that it holds while it waits, or once it is finished."""
        own = 16 * self.outcome.n_weights + sum(each.nbytes for each in self.runners_up)
        own *= 3 if self._chain.problem.has_stages else 1
        return own + self.planner.idle_size(self.n_columns)

    def resume(self, saved: Outcome) -> bool:
        """Take up a checkpoint's outcome. Return whether the fit is to start from it."""
        is_better = saved.certificate.objective < self.outcome.certificate.objective
        self._chain, self.first_stage = self._chain.at_stage(saved.stage), saved.outputs
        self.outcome = saved if saved.stage else saved.best_with(self.outcome)
        return is_better or saved.stage is not None

    def begin(self, start: Outputs, likely: Picks | None, taken: int) -> None:
        """Start from a model or, on a sample, from none. `likely` columns join the working set."""
        chain, free = self._chain, self._chain.free_ids
        self.planner.stride = 1 if start else self._passes.sample_stride
        if likely is None or not any(map(len, likely)):
            likely = self._null.likely(self._lambda).picks(len(self._cold))
        start = start or self._cold
        pairs = zip(start, likely, strict=True)
        picks = [np.unique(np.concatenate((each.features, ids, free))) for each, ids in pairs]
        columns = ColumnSet.find(self._passes.catalogue, chain, picks, self._scans[-1].stop)
        with np.errstate(all="ignore"):
            intercepts = columns.adopt(start, chain)
        is_in = np.isin(columns["id"], free) | (columns["count"] >= self._least_count)
        self._restart(columns.take(is_in), intercepts, taken)
        if chain.problem.stage or any(len(each.features) > len(free) for each in start):
            self._descent.trust()

    def request(self, number: int) -> Request | None:
        """Return its wish of a pass. Further ones are for correlations that had no room."""
        if number and (number >= len(self._scans) or self._scan is None):
            return None
        request = self._descent.request(self._n_shelves, self._scans[number])
        return replace(
            request, stride=self._stride, condensing=None if number else request.condensing
        )

    def see(self, number: int, sums: PassSums) -> None:
        """Take in what was wished for."""
        if not number:
            self._sums, self._scan, self._before = sums, None, self._descent.objective
            if not self._is_wild(sums) and self._descent.judge(sums):
                most = self.planner.most_candidates(self._descent.columns)
                kind = ColumnScan if self._chain.problem.stage else self._null.scan_kind
                self._scan = kind.of(self._descent, sums, most, self._least_count)
        if self._scan is not None:
            self._scan.see(sums, self._passes.catalogue)

    def advance(self, taken: int, threads: int) -> None:
        """Certify the model that the pass saw, solve for the next, and choose its working set."""
        sums, scan, self._scan, gap = self._sums, self._scan, None, 1.0
        del self._sums
        if self._is_wild(sums):
            self.begin(self._cold, None, taken)
            return
        if not self.is_sampling:
            gap = self._certify(sums, scan)
        stage = self._next_stage() if scan else None
        is_over = self.is_finished or (stage is not None and stage.is_relaxed)
        if is_over and not self._chain.problem.is_relaxed:
            self.runners_up = self.planner.runners_up(self._descent, scan)
        if self.is_finished:
            self.is_active = False
            del self._descent
        elif is_over:
            self._chain = self._chain.at_stage(stage)
            self._plateau = Plateau(*_PATIENCE, _ENOUGH * self._tol)
            del self._descent, sums
            self.begin(self.outcome.outputs, self._nothing, taken)
        elif scan is not None:
            self._step(sums, scan, gap, taken, threads, reweights=stage is not None)
        if self.is_sampling:
            self._leave_sample(taken)

    def wait(self) -> None:
        """Let go of what the next pass can make again."""
        self._descent.model = None

    @property
    def _stride(self) -> int:
        return self.planner.stride

    @property
    def _least_count(self) -> int:
        return _SAMPLE_ENTRIES * self._stride * self.is_sampling

    def _next_stage(self) -> Stage | None:
        """Return the stage that follows the base, if that has solved the present one."""
        if self.is_sampling or self.is_finished or not self._is_solved():
            return None
        return self._descent.reached().next_stage(self._tol)

    def _is_solved(self) -> bool:
        certificate = Certificate(self._descent.objective, self.outcome.certificate.bound)
        return certificate.relative_gap <= self._tol

    def _restart(self, columns: ColumnSet, intercepts: Array, taken: int) -> None:
        """A sample has a share of the loss, and so takes that share of λ."""
        columns["base"], self.is_active = 0, True
        arrangement = self.planner.arrange(self._chain, columns, taken)
        self._descent = Descent(self._chain, self._lambda / self._stride, arrangement, intercepts)

    def _is_wild(self, sums: PassSums) -> bool:
        """Whether a start has turned out far worse than none."""
        if self._descent.objective < math.inf or self.is_sampling:
            return False
        return not self._descent.objective_of(sums) <= 2 * self._null.objective

    def _certify(self, sums: PassSums, scan: ColumnScan | None) -> float:
        """Keep the best model and the best bound. Return the relative gap of this pass alone."""
        descent, gap = self._descent, 1.0
        if scan is not None:
            certificate = Certificate(descent.objective, max(scan.bound, 0.0))
            self._keep(sums.outcome(descent.columns, certificate))
            gap = certificate.relative_gap
        objective = self.outcome.objective - sums.least_loss  # Unlike a stage's, it never rises.
        best = self.outcome.certificate  # It has no bound until the free weights have settled.
        if sums.is_separated:
            self.stall = SEPARATED
        elif self._plateau.is_reached(best.gap if best.bound else descent.violation, objective):
            self.stall = self._why_stuck()
        return gap

    def _keep(self, outcome: Outcome) -> None:
        """Figures of different stages do not compare. The next stage follows from the base."""
        best = outcome.best_with(self.outcome) if outcome.stage is self.outcome.stage else outcome
        if self._chain.problem.has_stages:
            certificate = replace(outcome.certificate, bound=best.certificate.bound)
            best = replace(outcome, certificate=certificate).at(self._descent.reached(), self._tol)
        self.outcome = best
        if best.stage is None:
            self.first_stage = best.outputs

    def _why_stuck(self) -> str:
        arrangement = self._descent.arrangement
        reason = f"the last {_PATIENCE[0]} passes gained next to nothing"
        if self.outcome.certificate.relative_gap < _ROUNDING:
            return f"{reason}, as rounding in float64 is too coarse for this --tol"
        if arrangement.n_slots < len(arrangement.columns):
            return f"{reason}, and --mem has no room to solve all the weights at once"
        return f"{reason}; for columns that are nearly dependent, --plan wide can factorise them"

    def _step(
        self,
        sums: PassSums,
        scan: ColumnScan,
        gap: float,
        taken: int,
        threads: int,
        reweights: bool,
    ) -> None:
        descent, nearest = self._descent, scan.nearest(self._descent.leaders)
        goal = _ENOUGH * aim(descent.chain.problem, self._tol)
        share = _SAMPLE_REDUCTION if self.is_sampling else (gap < 0.5) * goal / max(gap, goal)
        enough = share * descent.violation
        if sums.request.step is not None:  # That gap says nothing of the gradient's violation.
            enough = min(enough, self._enough)
        self._enough = enough
        is_whole = not self.planner.lacks(descent.arrangement, nearest, enough)
        tol = self._tol * (is_whole and not self.is_sampling)
        if reweights:
            self._plateau = Plateau(*_PATIENCE, _ENOUGH * self._tol)
        follows = reweights or descent.is_reweighted
        work = self._passes.work / self._stride
        is_last = descent.step(sums, enough, work, tol, self._tol if follows else None, threads)
        self.planner.learn(descent.arrangement, sums)
        is_last &= sums.request.condensing is not None or descent.contraction <= _STALE
        may_lag = is_last or (descent.model is not None and descent.contraction <= _FAST)
        if not (may_lag and is_whole):
            descent.model = None  # Its memory is needed first.
            descent.regroup(self.planner.choose(descent, nearest, scan.threshold, taken))

    def _leave_sample(self, taken: int) -> None:
        descent, self._sample_steps = self._descent, self._sample_steps + 1
        is_level = (1 - _SAMPLE_FALL) * self._before < descent.objective < self._before
        if is_level or self._sample_steps == _SAMPLE_STEPS:
            self.planner.stride = 1
            self._restart(descent.columns, descent.intercepts, taken)
