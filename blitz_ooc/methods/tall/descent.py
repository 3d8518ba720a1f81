"""Proximal Newton, with a pass for each step. A step is judged by the pass that follows it."""

import math

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.layout import Layout
from blitz_ooc.methods.tall.tally import Condensing, Request, Tally
from blitz_ooc.solvers.condensed.solver import Condensed
from blitz_ooc.solvers.effort import RESOLUTION

_FIRST_DAMPING = 1e-3  # Of the loss's greatest curvature. Each good step divides it by 10.
_REACHES = float(__import__('os').environ.get('R',2))  # How many times the loss's `reach` a weight may move a score, but after a bad step.
_GOOD, _POOR = 0.5, 0.1  # Shares of the fall that a step was to bring.
_REDUCTION = 0.02  # A solve cuts the worst violation at least this far, unless it is cut short.
_SOLVE_SHARE, _MOST_PASSES = 0.1, 10  # Of a pass's work: to go on past that, and to reach it.
_LEAST_WORK = 2e7  # What a pass is taken to cost, however few the rows.
_MOST_ITERATIONS = 200


class Descent:
    """A trial model, and its `base`: the best that a pass has seen."""

    def __init__(self, chain: Chain, lambda_: float, layout: Layout, intercept: float) -> None:
        self.chain, self.lambda_, self.intercept = chain, lambda_, intercept
        self.objective = self.violation = math.inf  # At the base.
        self.contraction = 1.0  # What the last step did to the violation.
        self._base_intercept, self._promised = intercept, 0.0
        self._loss = chain.problem.loss()
        self._damping, self._reaches = _FIRST_DAMPING, float(_REACHES)
        self.regroup(layout)

    @property
    def columns(self) -> ColumnSet:
        return self.layout.columns

    def regroup(self, layout: Layout) -> None:
        """Take another working set, which has every column that is held."""
        self.layout, self.terms = layout, layout.columns.terms(self.chain, self.lambda_)
        self.model: Condensed | None = None

    def request(self, n_shelves: int, scanned: range) -> Request:
        """Ask for the trial's figures, and for a model of the rows if there is none."""
        layout, floor = self.layout, self._damping * self._loss.smoothness
        condensing = Condensing(layout.n_head, layout.n_slots, floor, layout.most_entries)
        return Request(
            chain=self.chain,
            by_number=self.columns.by_number,
            weights=self.columns["weight"],
            intercept=self.intercept,
            n_shelves=n_shelves,
            condensing=None if self.model else condensing,
            scanned=scanned,
        )

    def objective_of(self, tally: Tally) -> float:
        """Return the trial's objective."""
        return tally.loss + self.terms.value(self.columns["weight"])

    def judge(self, tally: Tally) -> bool:
        """Make the trial the base if it is no worse. Otherwise try again, nearer to the base."""
        objective = self.objective_of(tally)
        fall, noise = self.objective - objective, 10 * RESOLUTION * self.objective
        if not fall >= -noise:
            self._retreat(fall, tally)
            return False
        if fall >= _GOOD * self._promised - noise:
            self._damping, self._reaches = max(self._damping / 10, 1e-200), _REACHES
        elif fall < _POOR * self._promised:
            self._damp(tally)
        violations = self.terms.violations(self.columns["weight"], self._centred_slopes(tally))
        self.columns["distance"], violation = -violations, float(violations.max(initial=0))
        if self.chain.problem.intercept:
            violation = max(violation, abs(tally.dual_sum) / math.sqrt(self.chain.weighting.total))
        self.contraction = violation / self.violation if 0 < self.violation < math.inf else 1.0
        self.objective, self.violation, self._base_intercept = objective, violation, self.intercept
        self.columns["base"], self._promised = self.columns["weight"], 0.0
        return True

    def _centred_slopes(self, tally: Tally) -> Array:
        """Return the correlations of the working set, centred if there is an intercept."""
        means = (self.columns["mean"] - self.columns["centre"]) * self.chain.problem.intercept
        return np.asarray(tally.slopes - means * tally.dual_sum)

    def step(self, tally: Tally, enough: float, pass_work: float) -> bool:
        """Solve for the next trial, down to a violation that is `enough`.

        Return false if the kept rows did not fit, so that nothing could be solved.
        """
        layout, weights = self.layout, self.columns["weight"]
        if (how := tally.request.condensing) is not None:
            if (kept := tally.take_kept()) is None:
                return False
            terms = self.terms.take(slice(how.n_slots))
            self.model = Condensed(tally.gram, how.n_head, kept, terms, how.floor)
        assert (model := self.model) is not None
        model.start(weights[: layout.n_slots], self.intercept, tally.slopes, tally.dual_sum)
        before, began, pass_work = model.value, model.work, max(pass_work, _LEAST_WORK)
        for count, violation in enumerate(model.steps(self._radii()), 1):
            spent = (model.work - began) / pass_work
            is_cut = violation <= _REDUCTION * self.violation and spent >= _SOLVE_SHARE
            if violation <= enough or is_cut or spent >= _MOST_PASSES or count == _MOST_ITERATIONS:
                break
        print("   solve", self.layout.n_head, self.layout.n_slots, tally.kept_entries, "its", locals().get("count"), "v %.2g -> %.2g spent %.2f" % (self.violation, locals().get("violation", 0), locals().get("spent", 0))) if __import__("os").environ.get("DBG") else None
        weights[: layout.n_slots], self.intercept = model.weights, model.intercept
        self.columns["weight"], self._promised = weights, max(before - model.value, 0.0)
        return True

    def _radii(self) -> Array:
        """Return how far each of the head's weights may move. A flat model would invite a leap."""
        head, weighting = self.columns.take(slice(self.layout.n_head)), self.chain.weighting
        weights = head["count"] * (weighting.total / weighting.n_rows)
        typical = self.terms.norms[: len(head)] / np.sqrt(weights)
        radii = np.maximum(self._reaches * self._loss.reach / typical, np.abs(head["weight"]) / 2)
        return np.asarray(radii)

    def _retreat(self, fall: float, tally: Tally) -> None:
        """Go to the least of a parabola with the slope that was promised, and the rise found."""
        share = self._promised / (2 * self._promised - fall) if math.isfinite(fall) else 0.0
        share, base = min(max(share, 0.02), 0.5), self.columns["base"]
        self.columns["weight"] = base + share * (self.columns["weight"] - base)
        self.intercept = self._base_intercept + share * (self.intercept - self._base_intercept)
        self._promised *= share
        self._damp(tally)
        self.model = None

    def _damp(self, tally: Tally) -> None:
        mean = tally.curvature_sum / (self.chain.weighting.total * self._loss.smoothness)
        least = _FIRST_DAMPING * mean if mean > 0 else 0.0
        self._damping, self._reaches = min(max(10 * self._damping, least), 1.0), _REACHES / 2
