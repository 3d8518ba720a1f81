"""The general solver against SciPy, closed forms and bad input."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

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
    blitz_steps,
    min_norm,
    minimize,
    squared_distance,
)
from blitz_ooc.errors import DataError, OptionError
from tests.constrained.problems import CONSTRAINED, EVERY_KIND, HINGE, half_spaces

PLANES = Affine(np.eye(2), 1)


@pytest.mark.parametrize("region", ["ball", "capsule"])
@pytest.mark.parametrize("make", EVERY_KIND)
def test_it_agrees_with_scipy_and_every_bound_is_true(make, region):
    case = make(0)
    expected = case.solve_with_scipy()
    optimum = case.objective(expected)
    for iterate in blitz_steps(case.problem, case.start, tol=1e-10, region=region):
        rise = case.problem.function.modulus / 2 * np.square(expected - iterate.relaxed_point).sum()
        assert iterate.lower_bound + rise <= optimum + 1e-7 * abs(optimum)
    assert iterate.status == "converged"
    assert case.objective(iterate.point) == pytest.approx(optimum, rel=1e-7)
    assert iterate.point == pytest.approx(expected, abs=1e-4)
    assert case.excesses(iterate.point).max() <= 1e-14


@pytest.mark.parametrize("make", CONSTRAINED)
def test_an_infeasible_start_gives_the_same_optimum(make):
    case = make(1)
    near, far = (minimize(case.problem, case.start + shift) for shift in (0, 100))
    assert far.status == "converged"
    assert far.objective == pytest.approx(near.objective, rel=2e-6)


@given(st.integers(0, 999), st.integers(1, 40), st.integers(1, 6), st.integers(-3, 5))
def test_min_norm_matches_non_negative_least_squares_at_any_scale(seed, m, n, exponent):
    random = np.random.default_rng(seed)
    A = np.round(random.normal(size=(m, n)))  # So some rows are zero, equal or opposite.
    b = A @ random.normal(size=n) + random.uniform(0.01, 1, m)
    # Lawson and Hanson's least-distance programming.
    E, target = np.vstack([-A.T, -b]), np.eye(n + 1)[n]
    residual = E @ optimize.nnls(E, target)[0] - target
    expected, row_scales = -residual[:n] / residual[n], 10 ** random.uniform(-4, 4, m)
    A, b, scale = A * row_scales[:, None], b * row_scales, 10.0**exponent
    result = min_norm(A, b * scale, tol=1e-9, atol=1e-12 * scale**2)
    assert result.status == "converged"
    assert (A @ result.point <= b * scale).all()
    assert result.point / scale == pytest.approx(expected, abs=2e-4)


def test_multipliers_satisfy_stationarity():
    case = half_spaces(2)
    result = minimize(case.problem, case.start, tol=1e-11)
    A = case.problem.families[0].forms.gradients(result.point)
    assert (result.multipliers >= 0).all()
    assert result.multipliers @ A == pytest.approx(
        -case.problem.function.gradient(result.point), abs=1e-4
    )


def test_no_terms_or_empty_families_leave_the_plain_minimiser():
    nothing = Constraints(Smooth(None, None, [])), Piecewise(Affine(np.empty((0, 2)), 0), *HINGE)
    for families in ((), nothing):
        result = minimize(Problem(squared_distance([1, 2]), *families), [0, 0])
        assert result.status == "converged"
        assert result.point == pytest.approx([1, 2], abs=1e-6)


def test_a_term_may_be_a_single_curve():
    terms = Piecewise(Affine([[1.0]], 0), [], [Curve(np.exp, np.exp)])
    result = minimize(Problem(squared_distance(), terms), [3], tol=1e-12)
    assert result.point == pytest.approx([optimize.brentq(lambda x: x + np.exp(x), -1, 0)], 1e-5)


def test_stopping_early_says_so_and_leaves_a_feasible_point():
    case = half_spaces(0)
    result = minimize(case.problem, case.start, max_iterations=1, tol=1e-12)
    assert (result.status, result.iterations) == ("max_iterations", 1)
    assert case.excesses(result.point).max() <= 0


def test_a_tolerance_below_rounding_ends():
    case = half_spaces(0)
    result = minimize(case.problem, case.start, tol=0, atol=1e-300)
    assert result.status == ("stalled" if result.gap else "converged")
    assert result.gap < 1e-10


def _with(forms):
    return minimize(Problem(squared_distance(), Constraints(forms)), [0, 0])


def _of(value, gradient, modulus):
    return minimize(Problem(StronglyConvex(value, gradient, modulus), Constraints(PLANES)), [-3, 0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: min_norm([[1, 2], [-1, -2]], [-1, -1]), "contradict"),
        (lambda: min_norm([[1, 0], [0, 0]], [1, -1]), "no point satisfies constraint 1"),
        (lambda: _with(Spheres([[0, 5], [0, -5]], 1)), "contradict"),
        (lambda: min_norm([1, 2], 1), "A must be a 2-d array"),
        (lambda: min_norm([[1, 2], [3]], 1), "A must be an array of real numbers"),
        (lambda: min_norm([[1j]], 1), "A must be an array of real numbers"),
        (lambda: min_norm(sparse.csr_array([[np.nan]]), 1), "A must be finite"),
        (lambda: min_norm(np.eye(2), [1, 2, 3]), r"b must have shape \(2,\)"),
        (lambda: min_norm(np.eye(2), 1, [0, 0, 0]), "start has 3 entries"),
        (lambda: Spheres(np.eye(2), 0), "radii must be positive"),
        (lambda: Smooth(None, None, 1.0), "one for each function"),
        (lambda: _with(Smooth(lambda x, rows: [-1], None, [1, 1])), r"value\(x, rows\) must"),
        (lambda: _with(Smooth(lambda x, _: [-1], lambda x, _: [[1]], [1])), r"shape \(1, 2\)"),
        (lambda: Constraints(np.eye(2)), "terms act on"),
        (lambda: Problem(squared_distance(), PLANES), "a Problem takes"),
        (lambda: minimize(Problem(squared_distance([1])), [0, 0]), "centre must have shape"),
        (lambda: _of(None, None, 0), "modulus must be positive"),
        (lambda: _of(lambda x: x @ x / 2, lambda x: x, 5), "not strongly convex with modulus 5"),
        (lambda: _of(lambda x: np.nan, lambda x: x, 1), "value must be finite"),
        (lambda: _of(lambda x: x @ x, lambda x: x[:1], 1), "gradient must have shape"),
        (lambda: Piecewise(PLANES, [0], [Line(0)]), "one fewer"),
        (lambda: Piecewise(PLANES, [0], [0, 1]), "a Line or a Curve"),
        (lambda: Piecewise(PLANES, [1], [Line(0), Line(1)]), "do not meet at the knot 1"),
        (lambda: Piecewise(PLANES, [0], [Line(1), Line(0)]), "not convex"),
        (lambda: Piecewise(PLANES, *HINGE, weights=-1), "weights must be positive"),
        (lambda: Piecewise(Spheres([[0]], 1), [0], [Line(-1), Line(1)]), "first piece"),
    ],
)
def test_a_bad_problem_is_refused_by_name(call, message):
    with pytest.raises(DataError, match=message):
        call()


@pytest.mark.parametrize(
    "setting", [{"tol": -1}, {"atol": 0}, {"region": "cube"}, {"progress": 0}, {"tolerance": 1}]
)
def test_a_bad_setting_is_refused_by_name(setting):
    with pytest.raises(OptionError, match=f"{next(iter(setting))} must be"):
        min_norm(np.eye(2), 1, **setting)
