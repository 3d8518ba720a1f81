"""In-memory Blitz, iteration by iteration, against its theorems."""

from functools import partial

import numpy as np
import pytest
from scipy.special import xlogy

from blitz_ooc.options import LOSSES, PENALTIES
from blitz_ooc.problem import Problem
from blitz_ooc.readers.matrices.source import MatrixSource
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.blitz import selection
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.newton.steps import newton_steps
from blitz_ooc.solvers.regions import REGIONS
from blitz_ooc.solvers.subproblem import Subproblem
from blitz_ooc.solvers.workspace import Workspace
from tests.reference import generate, losses

pytestmark = [
    pytest.mark.parametrize("seed", range(4)),
    pytest.mark.parametrize("loss", ["logistic", "squared"]),
    pytest.mark.parametrize("region", ["ball", "capsule"]),
]
SMOOTHNESS = {"logistic": 0.25, "squared": 1.0}


class Run:
    """A plain lasso, as the paper poses it, with a record of each iteration."""

    def __init__(self, seed, loss, region, monkeypatch):
        monkeypatch.setattr(selection, "_LEAST_COLUMNS", 4)
        self.loss = loss
        self.X, self.y = generate(seed, loss, n_rows=80, n_columns=300, density=1)
        self.X /= np.linalg.norm(self.X, axis=0)
        self.lambda_ = 0.1 * np.abs(self.X.T @ self.gradient(np.zeros(300))).max()
        ((block, _),) = MatrixSource(self.X, self.y).scan(lambda block: None, 1)
        penalty, rows = PENALTIES["l1"](standardize=False, centred=False), ResidentRows(80)
        whole = Subproblem(
            Problem(partial(LOSSES[loss]), penalty, rows, RowVectors(self.y)), block,
            np.arange(300),
            penalty.on(rows.statistics(block), self.lambda_),
            (np.zeros(300), 0.0, np.zeros(80)), Workspace(Team(1), 10**7),
        )  # fmt: skip
        self.working_sets, self.iterates, self.weights = [], [], []

        def subsolver(part):
            self.working_sets.append(part.columns)
            return newton_steps(part)

        for iterate in InMemoryBlitz(REGIONS[region], subsolver).iterates(whole, 1e-10):
            self.iterates.append(iterate)
            self.weights.append(whole.weights.copy())

    def gradient(self, w):
        return losses(self.loss, self.y, self.X @ w)[1]

    def gap(self, w, dual):
        primal = losses(self.loss, self.y, self.X @ w)[0].sum() + self.lambda_ * np.abs(w).sum()
        if self.loss == "squared":
            return primal + dual @ (dual / 2 + self.y)
        errors = np.abs(dual)
        return primal + (xlogy(errors, errors) + xlogy(1 - errors, 1 - errors)).sum()


def test_every_iterate_is_feasible_and_its_gap_is_as_stated(seed, loss, region, monkeypatch):
    run = Run(seed, loss, region, monkeypatch)
    for iterate, weights in zip(run.iterates, run.weights, strict=True):
        pulls = np.abs(run.X[:, iterate.live].T @ iterate.feasible.vector)
        assert pulls.max() <= run.lambda_ * (1 + 1e-12)
        assert iterate.gap == pytest.approx(run.gap(weights, iterate.feasible.vector), abs=1e-11)
    assert np.abs(run.X.T @ iterate.feasible.vector).max() <= run.lambda_ * (1 + 1e-12)
    assert iterate.gap < 1e-7


def test_each_iteration_makes_the_progress_of_theorem_3_3(seed, loss, region, monkeypatch):
    run = Run(seed, loss, region, monkeypatch)
    assert len(run.working_sets) > 2
    for t, working in enumerate(run.working_sets[:-1]):
        y, weights = run.iterates[t].feasible.vector, run.weights[t + 1]
        gap, x = run.gap(weights, y), run.gradient(weights)
        x *= min(1, run.lambda_ / np.abs(run.X[:, working].T @ x).max())
        epsilon = run.gap(weights, x) / gap
        left_out = run.X[:, np.setdiff1d(run.iterates[t + 1].live, working)]
        tau = (run.lambda_ - np.abs(left_out.T @ y)).min(initial=np.inf)
        gain = ((1 - epsilon) ** 2 * tau**2 * gap**2 / (2 * SMOOTHNESS[loss])) ** (1 / 3)
        following = run.gap(run.weights[t + 2], run.iterates[t + 1].feasible.vector)
        assert following <= max(gap - gain, epsilon * gap) + 1e-11


def test_screening_is_safe_and_as_strong_as_gap_safe(seed, loss, region, monkeypatch):
    run = Run(seed, loss, region, monkeypatch)
    pulls = np.abs(run.X.T @ run.gradient(run.weights[-1]))
    assert pulls.max() <= run.lambda_ * (1 + 1e-7)  # Optimal over all columns, the dropped too.
    assert set(np.flatnonzero(pulls > run.lambda_ * (1 - 1e-6))) <= set(run.iterates[-1].live)
    assert len(run.iterates[-1].live) < 300
    for before, after, weights in zip(run.iterates, run.iterates[1:], run.weights, strict=False):
        margin = np.sqrt(2 * 1e-10 * run.gap(weights, np.zeros(80)))  # For the tolerance.
        radius = np.sqrt(SMOOTHNESS[loss]) * (np.sqrt(2 * before.gap) + margin)
        far = run.lambda_ - np.abs(run.X.T @ before.feasible.vector) > radius
        assert not (far & (weights == 0))[after.live].any()
