"""Proximal Newton, with a pass for each step. A step is judged by the pass that follows it."""

import math
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.stages import Reached
from blitz_ooc.methods.tall.arrangement import Arrangement
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.drift import Drift
from blitz_ooc.methods.tall.dual.step import NewtonStep
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.sums.request import Condensing, Request
from blitz_ooc.solvers.condensed.groups import CondensedGroups
from blitz_ooc.solvers.condensed.solver import Condensed
from blitz_ooc.solvers.effort import RESOLUTION

_FIRST_DAMPING = 1e-3  # Of the loss's smoothness. Each good step divides it by 10.
_WARM_DAMPING = 1e-8  # The first from a good start, if the loss's `reach` already bounds a step.
_REACHES = 2.0  # How many times the loss's `reach` a weight may move a score, but after a bad step.
_GOOD, _POOR = 0.5, 0.1  # Shares of the fall that a step was to bring.
_REDUCTION = 0.02  # A solve cuts the worst violation at least this far, unless it is cut short.
_SOLVE_SHARE = 0.1  # Of a pass's work, for which it goes on past that.
_LEFT_OVER = 10.0  # A step that gains a share g of the objective leaves about 10·g² at most.
_LEAST_WORK = 2e7  # What a pass is taken to cost, however few the rows.
_MOST_ITERATIONS = 30
_MOST_REWEIGHTINGS, _TANGENTS_SHARE = 100, 2.0  # In one solve; and passes' worth of work for them.


class Descent:
    """A trial model, and its `base`: the best that a pass has seen."""

    def __init__(
        self, chain: Chain, lambda_: float, arrangement: Arrangement, intercepts: Array
    ) -> None:
        self.chain, self.lambda_, self.intercepts = chain, lambda_, intercepts
        self.objective = self.violation = math.inf  # At the base.
        self.contraction = 1.0  # What the last step did to the violation.
        self._base_intercepts, self._promised = intercepts, 0.0
        # The trial may be at a later stage than the base, and its penalty so much the greater.
        self._base_chain, self._rise, self._has_retreated = chain, 0.0, False
        self._loss = chain.problem.loss()
        self._smoothness = self._loss.local_smoothness(0.0, 1.0)  # At the base.
        self._damping, self._reaches, self._drift = _FIRST_DAMPING, _REACHES, Drift()
        self.regroup(arrangement)

    def trust(self) -> None:
        """Take the first trial to be near the optimum, where damping would only cost passes."""
        if self._loss.reach < math.inf:
            self._damping = _WARM_DAMPING

    @property
    def columns(self) -> ColumnSet:
        return self.arrangement.columns

    @property
    def leaders(self) -> Array:
        """The keys of the columns whose weights can do all that a twin's could."""
        weights = self.columns["weight"]
        is_linear = self.terms.is_smooth(weights) & (self.terms.curvatures == 0)
        return np.asarray(self.columns.keys[is_linear & (weights != 0)])

    def regroup(self, arrangement: Arrangement) -> None:
        """Take another working set, which has every column that is held."""
        self.arrangement = arrangement
        self.terms = arrangement.columns.terms(self.chain, self.lambda_)
        self.model: Condensed | CondensedGroups | None = None
        self._step: NewtonStep | None = None  # That gave the trial.

    def request(self, n_shelves: int, scanned: range) -> Request:
        """Ask for the trial's figures, and for a model of the rows if there is none."""
        arrangement, floor = self.arrangement, self._damping * self._smoothness
        condensing = Condensing(arrangement.n_head, arrangement.n_slots, floor, arrangement.kept)
        return Request(
            chain=self.chain,
            slots=self.columns.slots(len(self.intercepts)),
            weights=self.columns["weight"],
            intercepts=self.intercepts,
            n_shelves=n_shelves,
            condensing=None if self.model else condensing,
            scanned=scanned,
            step=None if self._leads_on else self._step,  # Only the gradient shows stationarity.
            separates=self._is_unpenalised,
        )

    @property
    def is_reweighted(self) -> bool:
        """Whether the trial's penalty is a tangent of a concave one."""
        return (stage := self.chain.problem.stage) is not None and not stage.is_relaxed

    @property
    def _leads_on(self) -> bool:
        """Whether a further stage may be built on the trial's weights."""
        problem = self.chain.problem
        return self.is_reweighted or (problem.has_stages and problem.stage is None)

    @property
    def _is_unpenalised(self) -> bool:
        """Whether a later stage has left the trial weights, and none with a penalty."""
        weights = self.columns["weight"]
        return bool(self.chain.problem.stage and weights.any() and not self.terms.value(weights))

    def reached(self) -> Reached:
        """Return where the trial stands among the stages."""
        return self.columns.reached(self.chain, self.lambda_, self.columns["weight"])

    def objective_of(self, sums: PassSums) -> float:
        """Return the trial's objective."""
        return sums.loss + self.terms.value(self.columns["weight"])

    def judge(self, sums: PassSums) -> bool:
        """Make the trial the base if it is no worse. Otherwise try again, nearer to the base."""
        objective = self.objective_of(sums)
        fall, noise = self.objective + self._rise - objective, 10 * RESOLUTION * self.objective
        if not fall >= -noise:
            self._retreat(fall, sums)
            return False
        if fall >= _GOOD * self._promised - noise:
            self._damping, self._reaches = max(self._damping / 10, 1e-200), _REACHES
        elif fall < _POOR * self._promised:
            self._damp(sums)
        violations = self.terms.violations(self.columns["weight"], self._centred_slopes(sums))
        self.columns["distance"], violation = -violations, float(violations.max(initial=0))
        if self.chain.problem.intercept:
            excess = float(np.abs(sums.dual_sum).max())
            violation = max(violation, excess / math.sqrt(self.chain.weighting.total))
        self._smoothness = self._loss.local_smoothness(
            sums.curvature_sum, self.chain.weighting.total
        )
        self.contraction = violation / self.violation if 0 < self.violation < math.inf else 1.0
        self.objective, self.violation, self._base_intercepts = (
            objective,
            violation,
            self.intercepts,
        )
        self.columns["base"], self._promised = self.columns["weight"], 0.0
        self._base_chain, self._rise, self._has_retreated = self.chain, 0.0, False
        return True

    def _centred_slopes(self, sums: PassSums) -> Array:
        """Return the correlations of the working set, centred if there is an intercept."""
        means = (self.columns["mean"] - self.columns["centre"]) * self.chain.problem.intercept
        return np.asarray(sums.slopes - means * sums.dual_sum[self.columns["output"]])

    def step(
        self,
        sums: PassSums,
        enough: float,
        pass_work: float,
        tol: float = 0.0,
        tangents_tol: float | None = None,
        threads: int = 1,
    ) -> bool:
        """Solve for the next trial, down to a violation that is `enough`, or until that is slow.

        With `tangents_tol`, follow a concave penalty's tangents on the way. Return whether the next
        pass is likely to certify the trial to `tol`.
        """
        weights = self.columns["weight"]
        base = np.append(weights, self.intercepts)
        if (how := sums.request.condensing) is not None:
            self._step = None
            kept = sums.take_kept(threads)
            if kept is None:  # They did not fit, so there is no `model`.
                return False
            tail = range(how.n_head, how.n_slots)
            self.model = self.chain.condensed(sums.gram, tail, kept, self.terms, how.floor)
            self._step = NewtonStep(base, base, tail, how.floor)
        model, is_near, violation = self.model, False, math.inf
        assert model is not None and self._step is not None
        self._step, radii = replace(self._step, base=base), self._radii()
        model.start(weights[: model.n_weights], self.intercepts, sums.slopes, sums.dual_sum)
        before, began, pass_work = model.value, model.work, max(pass_work, _LEAST_WORK)
        if tangents_tol is not None:
            self._follow_tangents(radii, tangents_tol, _TANGENTS_SHARE * pass_work)
        before, certifiable = before + self._rise, self._certifiable(tol)
        for count, violation in enumerate(model.steps(radii), 1):
            is_near = abs(before - model.value) < math.sqrt(tol / _LEFT_OVER) * self.objective
            spent = (model.work - began) / pass_work
            is_cut = violation <= _REDUCTION * self.violation and spent >= _SOLVE_SHARE
            is_cut &= not is_near or violation <= certifiable  # A further pass would not help.
            if violation <= enough or is_cut or count == _MOST_ITERATIONS:
                break
        weights[: model.n_weights], self.intercepts = model.weights, model.intercepts
        self.columns["weight"], self._promised = weights, max(before - model.value, 0.0)
        if self.terms.free.any() and self.violation > sums.dual.rounding.equality:
            self._hurry()
            return False  # Only a fresh Gram matrix takes free weights to rounding.
        return is_near and violation <= certifiable

    def _hurry(self) -> None:
        """Lengthen the free weights' step, and the intercepts', if they are drifting."""
        weights, free = self.columns["weight"], self.terms.free
        moves = (weights - self.columns["base"]) * free
        factor = self._drift.factor(self.columns.keys[free], (moves * self._typical())[free])
        if factor > 1:
            leap = weights + (factor - 1) * moves
            self.columns["weight"] = leap.clip(*self.terms.pieces(weights))
            self.intercepts = self.intercepts + (factor - 1) * (
                self.intercepts - self._base_intercepts
            )
            self.model = self._step = None

    def _follow_tangents(self, radii: Array, tol: float, allowance: float) -> None:
        """Take turns between an iteration and a stage, while the shares move by about `tol`."""
        model, weights, least = self.model, self.columns["weight"], tol / 2
        assert isinstance(model, Condensed)
        end = model.work + allowance
        for _ in range(_MOST_REWEIGHTINGS):
            next(model.steps(radii), None)
            weights[: model.n_weights] = model.weights
            stage = self.columns.reached(self.chain, self.lambda_, weights).reweighted(least)
            if stage is None:
                return
            before, least = self.terms.value(weights), tol / 10
            self._go_to(self.chain.at_stage(stage))
            self._rise += self.terms.value(weights) - before
            model.penalise(self.terms)
            if model.work > end:
                return

    def _go_to(self, chain: Chain) -> None:
        if chain is not self.chain:
            self.chain, self.terms = chain, self.columns.terms(chain, self.lambda_)

    def _certifiable(self, tol: float) -> float:
        """Return the violation for which rescaling x would cost half of the tolerance."""
        terms = self.terms
        rate = terms.entry_ratio(-terms.norms) * terms.value(self.columns["weight"])
        return tol * self.objective / 2 / rate if rate else math.inf

    def _radii(self) -> Array:
        """Return how far each of the head's weights may move. A flat model would invite a leap."""
        reaches = self._reaches * self._loss.reach / self._typical()
        return np.asarray(
            np.maximum(reaches, np.abs(self.columns["weight"]) / 2)[: self.arrangement.n_head]
        )

    def _typical(self) -> Array:
        """Return the size of each column's entries."""
        weighting = self.chain.weighting
        weights = self.columns["count"] * (weighting.total / weighting.n_rows)
        return np.asarray(self.terms.norms / np.sqrt(weights))

    def _retreat(self, fall: float, sums: PassSums) -> None:
        """Go to the least of a parabola with the slope that was promised, and the rise found."""
        share = self._promised / (2 * self._promised - fall) if math.isfinite(fall) else 0.0
        share, base = min(max(share, 0.02), 0.5), self.columns["base"]
        is_restaged = self.chain is not self._base_chain
        self._promised *= share
        if is_restaged and self._has_retreated:  # A concave penalty may rise all the way back.
            share = 0.0
        self.columns["weight"] = base + share * (self.columns["weight"] - base)
        self.intercepts = self._base_intercepts + share * (self.intercepts - self._base_intercepts)
        self._damp(sums)
        self.model, self._step, self._has_retreated = None, None, True
        if is_restaged:
            self._touch_penalty()

    def _touch_penalty(self) -> None:
        """Take the tangent at the trial, so that it is judged by the concave objective itself."""
        self._go_to(self.chain.at_stage(self.reached().reweighted(0.0)))
        base = self.columns.reached(self._base_chain, self.lambda_, self.columns["base"])
        self._rise = base.excess() - self.reached().excess()

    def _damp(self, sums: PassSums) -> None:
        mean = sums.curvature_sum / (self.chain.weighting.total * self._smoothness)
        least = _FIRST_DAMPING * min(mean, 1.0) if mean > 0 else 0.0
        self._damping, self._reaches = min(max(10 * self._damping, least), 1.0), _REACHES / 2
