"""Seeded problems. Each states its objective a second time, in plain NumPy, for reference."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize, sparse, special

from blitz_ooc.constrained import (
    Affine,
    Constraints,
    Curve,
    Line,
    Piecewise,
    Problem,
    Smooth,
    Spheres,
    StronglyConvex,
    squared_distance,
)

HINGE = ([0], [Line(0), Line(1)])
PARABOLA = Curve(lambda level: level**2 / 2, lambda level: level)


@dataclass(frozen=True)
class Case:
    problem: Problem
    start: np.ndarray
    objective: Callable
    excesses: Callable = lambda x: np.zeros(1)  # All are at most 0 at a feasible point.
    lines: list = field(default_factory=list)  # (A, b): the objective is ψ + Σ_i max over lines.

    def solve_with_scipy(self):
        """Return SLSQP's minimiser. A maximum of lines becomes a variable above each of them."""
        n, m = len(self.start), len(self.lines[0][1]) if self.lines else 0

        def slacks(v):
            above = [v[n:] - (A @ v[:n] - b) for A, b in self.lines]
            return np.concatenate([-self.excesses(v[:n]), *above])

        smooth = self.problem.function.value if self.lines else self.objective
        found = optimize.minimize(
            lambda v: smooth(v[:n]) + v[n:].sum(),
            np.zeros(n + m),
            method="SLSQP",
            jac="3-point",
            constraints={"type": "ineq", "fun": slacks},
            options={"ftol": 1e-13, "maxiter": 500},
        )
        assert slacks(found.x).min() > -1e-7
        return found.x[:n]


def _smooth_function(random, n):
    """A function that is neither quadratic nor round, with a modulus other than 1."""
    centre, scales = 3 * random.normal(size=n), random.uniform(0.3, 3, n)
    return StronglyConvex(
        lambda x: scales @ (x - centre) ** 2 / 2 + special.logsumexp(x),
        lambda x: scales * (x - centre) + special.softmax(x),
        scales.min(),
    )


def _constrained(random, n, forms, excesses):
    function = _smooth_function(random, n)
    return Case(Problem(function, Constraints(forms)), np.zeros(n), function.value, excesses)


def lasso_dual(seed, m=10_000, n=100):
    """(P3) of Blitz, §2.4, for which γ = 2."""
    random = np.random.default_rng(seed)
    A, b = random.normal(size=(m, n)), random.normal(size=n)
    bound = 0.3 * np.abs(A @ b).max()
    function = StronglyConvex(lambda x: (x - b) @ (x - b), lambda x: 2 * (x - b), 2)
    problem = Problem(function, Constraints(Affine(A, bound)), Constraints(Affine(-A, bound)))
    return Case(problem, np.zeros(n), function.value, lambda x: np.abs(A @ x) - bound)


def half_spaces(seed, m=400, n=10):
    random = np.random.default_rng(seed)
    A = random.normal(size=(m, n)) * (random.random((m, n)) < 0.5)
    b = random.uniform(1, 3, m)
    return _constrained(random, n, Affine(sparse.csr_matrix(A), b), lambda x: A @ x - b)


def balls(seed, m=300, n=8):
    random = np.random.default_rng(seed)
    centres = random.normal(size=(m, n))
    radii = np.linalg.norm(centres, axis=1) + random.uniform(0.5, 2, m)
    return _constrained(
        random, n, Spheres(centres, radii), lambda x: np.linalg.norm(x - centres, axis=1) - radii
    )


def ellipsoids(seed, m=200, n=8):
    random = np.random.default_rng(seed)
    B, b = random.normal(size=(m, 3, n)), random.uniform(1, 4, m)
    forms = Smooth(
        lambda x, rows: np.square(B[rows] @ x).sum(axis=1) - b[rows],
        lambda x, rows: 2 * np.einsum("ikn,ik->in", B[rows], B[rows] @ x),
        2 * np.linalg.norm(B, 2, axis=(1, 2)) ** 2,
    )
    return _constrained(random, n, forms, lambda x: np.square(B @ x).sum(axis=1) - b)


def _regression(seed, m, n):
    random = np.random.default_rng(seed)
    X = random.normal(size=(m, n))
    return X, X @ random.normal(size=n) + random.normal(size=m), random


def svm(seed, m=60, n=4):
    X, y, random = _regression(seed, m, n)
    A, costs = -np.sign(y)[:, None] * X, random.uniform(0.5, 2, m)
    return Case(
        Problem(squared_distance(), Piecewise(Affine(A, -1), *HINGE, costs)),
        np.zeros(n),
        lambda x: x @ x / 2 + costs @ np.maximum(0, 1 + A @ x),
        lines=[(0 * A, 0 * costs), (costs[:, None] * A, -costs)],
    )


def bounded_insensitive(seed, m=50, n=4):
    """ε-insensitive regression with x ≥ 0, from a start on every boundary."""
    X, y, _ = _regression(seed, m, n)
    terms = Piecewise(Affine(X, y), [-0.5, 0.5], [Line(-1, -0.5), Line(0), Line(1, -0.5)])
    return Case(
        Problem(squared_distance(), Constraints(Affine(-np.eye(n), 0)), terms),
        np.zeros(n),
        lambda x: x @ x / 2 + np.maximum(0, np.abs(X @ x - y) - 0.5).sum(),
        np.negative,
        [(0 * X, 0 * y), (X, y + 0.5), (-X, 0.5 - y)],
    )


def huber(seed, m=200, n=5):
    X, y, _ = _regression(seed, m, n)
    pieces = [Line(-0.3, -0.045), PARABOLA, Line(0.3, -0.045)]
    return Case(
        Problem(squared_distance(), Piecewise(Affine(X, y), [-0.3, 0.3], pieces)),
        np.zeros(n),
        lambda x: x @ x / 2 + special.huber(0.3, X @ x - y).sum(),
    )


def soft_balls(seed, m=200, n=5):
    """A curved piece over curved functions."""
    random = np.random.default_rng(seed)
    centres, function = random.normal(size=(m, n)), _smooth_function(random, n)

    def objective(x):
        levels = (np.square(x - centres).sum(axis=1) - 16) / 8
        return function.value(x) + np.square(np.maximum(levels, 0)).sum() / 2

    terms = Piecewise(Spheres(centres, 4), [0], [Line(0), PARABOLA])
    return Case(Problem(function, terms), np.full(n, 2.0), objective)


CONSTRAINED = [half_spaces, balls, ellipsoids]
EVERY_KIND = [*CONSTRAINED, svm, bounded_insensitive, huber, soft_balls]
