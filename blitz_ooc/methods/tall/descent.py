"""Proximal Newton, with a pass for each step. A step is judged by the pass that follows it."""

import math
from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.arrangement import Arrangement
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.dual import NewtonStep
from blitz_ooc.methods.tall.sums import Condensing, PassSums, Request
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


class Descent:
    """A trial model, and its `base`: the best that a pass has seen."""

    def __init__(
        self, chain: Chain, lambda_: float, arrangement: Arrangement, intercept: float
    ) -> None:
        self.chain, self.lambda_, self.intercept = chain, lambda_, intercept
        self.objective = self.violation = math.inf  # At the base.
        self.contraction = 1.0  # What the last step did to the violation.
        self._base_intercept, self._promised = intercept, 0.0
        self._loss = chain.problem.loss()
        self._smoothness = self._loss.local_smoothness(0.0, 1.0)  # At the base.
        self._damping, self._reaches = _FIRST_DAMPING, _REACHES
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
        """The numbers of the columns whose weights can do all that a twin's could."""
        weights = self.columns["weight"]
        is_linear = self.terms.is_smooth(weights) & (self.terms.curvatures == 0)
        return np.asarray(self.columns["number"][is_linear & (weights != 0)])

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
            by_number=self.columns.by_number,
            weights=self.columns["weight"],
            intercept=self.intercept,
            n_shelves=n_shelves,
            condensing=None if self.model else condensing,
            scanned=scanned,
            step=self._step,
        )

    def objective_of(self, sums: PassSums) -> float:
        """Return the trial's objective."""
        return sums.loss + self.terms.value(self.columns["weight"])

    def judge(self, sums: PassSums) -> bool:
        """Make the trial the base if it is no worse. Otherwise try again, nearer to the base."""
        objective = self.objective_of(sums)
        fall, noise = self.objective - objective, 10 * RESOLUTION * self.objective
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
            violation = max(violation, abs(sums.dual_sum) / math.sqrt(self.chain.weighting.total))
        self._smoothness = self._loss.local_smoothness(
            sums.curvature_sum, self.chain.weighting.total
        )
        self.contraction = violation / self.violation if 0 < self.violation < math.inf else 1.0
        self.objective, self.violation, self._base_intercept = objective, violation, self.intercept
        self.columns["base"], self._promised = self.columns["weight"], 0.0
        return True

    def _centred_slopes(self, sums: PassSums) -> Array:
        """Return the correlations of the working set, centred if there is an intercept."""
        means = (self.columns["mean"] - self.columns["centre"]) * self.chain.problem.intercept
        return np.asarray(sums.slopes - means * sums.dual_sum)

    def step(self, sums: PassSums, enough: float, pass_work: float, tol: float = 0.0) -> bool:
        """Solve for the next trial, down to a violation that is `enough`, or until that is slow.

        Return whether the next pass is likely to certify it to `tol`.
        """
        weights = self.columns["weight"]
        base = np.append(weights, self.intercept)
        if (how := sums.request.condensing) is not None:
            self._step = None
            if (kept := sums.take_kept()) is None:  # They did not fit, so there is no `model`.
                return False
            tail = range(how.n_head, how.n_slots)
            self.model = self.chain.condensed(sums.gram, tail, kept, self.terms, how.floor)
            self._step = NewtonStep(base, base, tail, how.floor)
        model, is_near, violation = self.model, False, math.inf
        assert model is not None and self._step is not None
        self._step, certifiable = replace(self._step, base=base), self._certifiable(tol)
        model.start(weights[: model.n_weights], self.intercept, sums.slopes, sums.dual_sum)
        before, began, pass_work = model.value, model.work, max(pass_work, _LEAST_WORK)
        for count, violation in enumerate(model.steps(self._radii()), 1):
            is_near = abs(before - model.value) < math.sqrt(tol / _LEFT_OVER) * self.objective
            spent = (model.work - began) / pass_work
            is_cut = violation <= _REDUCTION * self.violation and spent >= _SOLVE_SHARE
            is_cut &= not is_near or violation <= certifiable  # A further pass would not help.
            if violation <= enough or is_cut or count == _MOST_ITERATIONS:
                break
        weights[: model.n_weights], self.intercept = model.weights, model.intercept
        self.columns["weight"], self._promised = weights, max(before - model.value, 0.0)
        return is_near and violation <= certifiable

    def _certifiable(self, tol: float) -> float:
        """Return the violation for which rescaling x would cost half of the tolerance."""
        terms = self.terms
        rate = terms.entry_ratio(-terms.norms) * terms.value(self.columns["weight"])
        return tol * self.objective / 2 / rate if rate else math.inf

    def _radii(self) -> Array:
        """Return how far each of the head's weights may move. A flat model would invite a leap."""
        head, weighting = self.columns.take(slice(self.arrangement.n_head)), self.chain.weighting
        weights = head["count"] * (weighting.total / weighting.n_rows)
        typical = self.terms.norms[: len(head)] / np.sqrt(weights)
        radii = np.maximum(self._reaches * self._loss.reach / typical, np.abs(head["weight"]) / 2)
        return np.asarray(radii)

    def _retreat(self, fall: float, sums: PassSums) -> None:
        """Go to the least of a parabola with the slope that was promised, and the rise found."""
        share = self._promised / (2 * self._promised - fall) if math.isfinite(fall) else 0.0
        share, base = min(max(share, 0.02), 0.5), self.columns["base"]
        self.columns["weight"] = base + share * (self.columns["weight"] - base)
        self.intercept = self._base_intercept + share * (self.intercept - self._base_intercept)
        self._promised *= share
        self._damp(sums)
        self.model = self._step = None

    def _damp(self, sums: PassSums) -> None:
        mean = sums.curvature_sum / (self.chain.weighting.total * self._smoothness)
        least = _FIRST_DAMPING * min(mean, 1.0) if mean > 0 else 0.0
        self._damping, self._reaches = min(max(10 * self._damping, least), 1.0), _REACHES / 2
