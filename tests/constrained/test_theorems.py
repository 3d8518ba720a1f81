"""The papers' guarantees, at every iteration.

A small ξ gives many iterations to check. A large one gives a bound that a region too small breaks.
"""

from functools import partial
from itertools import pairwise

import numpy as np
import pytest

from blitz_ooc.constrained import blitz_steps, minimize, screen
from tests.constrained.problems import CONSTRAINED, EVERY_KIND, half_spaces, lasso_dual, svm

# With tolerance=0, a subproblem is solved to a tenth of this share of the objective.
TOL = 1e-10


def iterates(case, **settings):
    found = list(blitz_steps(case.problem, case.start, tol=TOL, **settings))
    assert found[-1].status == "converged"
    assert len(found) > 1
    for iterate in found:
        assert case.excesses(iterate.point).max() <= 1e-14
        assert iterate.objective == pytest.approx(case.objective(iterate.point), rel=1e-12)
    return found, TOL * abs(found[-1].objective)


@pytest.mark.parametrize("progress", [0.02, 0.9])
@pytest.mark.parametrize("make", [partial(lasso_dual, m=500, n=20), *CONSTRAINED])
def test_blitz_theorem_2_1_bounds_each_gap_by_the_last_and_its_threshold(make, progress):
    case = make(0)
    modulus = case.problem.function.modulus
    found, slack = iterates(case, region="ball", progress=progress, tolerance=0)
    # The paper's Δ_t pairs y_t with the solution of the subproblem that was chosen around it.
    gaps = [before.objective - after.lower_bound for before, after in pairwise(found)]
    for chosen_at, (gap, next_gap) in zip(found, pairwise([*gaps, found[-1].gap]), strict=False):
        threshold = np.sqrt(2 / modulus * progress**3 * chosen_at.gap)
        bound = gap - np.cbrt(modulus / 2 * threshold**2 * gap**2)
        assert next_gap <= max(bound, 0) + slack  # The theorem excepts an iteration that converges.


@pytest.mark.parametrize(("seed", "rate"), [(1, 0.95), (3, 0.2)])
def test_blitz_corollary_2_2_gives_linear_convergence(seed, rate):
    case = lasso_dual(seed, m=10_000 if rate > 0.5 else 1000)
    found, slack = iterates(case, region="ball", progress=1 - rate, tolerance=0)
    for t, iterate in enumerate(found):
        assert iterate.objective - found[-1].lower_bound <= rate**t * found[0].gap + slack


def test_blitz_takes_the_constraints_within_the_threshold_and_the_active_ones():
    case = lasso_dual(0, m=1000, n=50)
    A = np.vstack([family.forms.gradients(None) for family in case.problem.families])
    found, _ = iterates(case, region="ball", progress=0.1, tolerance=0)
    for before, after in pairwise(found):
        distances = -case.problem.levels(before.point) / np.linalg.norm(A, axis=1)
        wanted = (distances <= np.sqrt(0.1**3 * before.gap)) | (before.multipliers > 0)
        assert after.working_set.tolist() == np.flatnonzero(wanted).tolist()


@pytest.mark.parametrize("progress", [0.03, 0.9])
@pytest.mark.parametrize("make", EVERY_KIND)
def test_blitzws_theorem_4_1_removes_the_chosen_share_of_each_gap(make, progress):
    case = make(1)
    found, slack = iterates(case, progress=progress, tolerance=0)
    for before, after in pairwise(found):
        assert after.gap <= (1 - progress) * before.gap + slack


@pytest.mark.parametrize("settings", [{}, {"progress": 0.9, "tolerance": 0.1}], ids=str)
@pytest.mark.parametrize("make", EVERY_KIND)
def test_blitzws_theorem_4_2_allows_for_inexact_subproblems(make, settings):
    found, slack = iterates(make(2), **settings)
    for before, after in pairwise(found):
        assert after.gap <= (1 - (1 - after.tolerance) * after.progress) * before.gap + slack


@pytest.mark.parametrize("make", EVERY_KIND)
def test_full_progress_solves_the_problem_in_one_iteration(make):
    case = make(3)
    result = minimize(case.problem, case.start, progress=1, tolerance=0)
    assert (result.status, result.iterations) == ("converged", 1)


def test_working_sets_are_a_small_part_of_the_constraints():
    case = lasso_dual(4)
    found, _ = iterates(case)
    assert max(len(iterate.working_set) for iterate in found) < len(case.problem) / 20


@pytest.mark.parametrize("make", EVERY_KIND)
def test_screening_keeps_the_minimiser(make):
    case = make(4)
    found, slack = iterates(case, progress=0.1, tolerance=0.5)
    optimum = found[-1]
    for iterate in found:
        screened = screen(case.problem, iterate).problem
        assert screened.value(optimum.point) == pytest.approx(optimum.objective, abs=slack)
    result = minimize(screened, case.start, tol=TOL, progress=1, tolerance=0)
    assert result.point == pytest.approx(optimum.point, abs=1e-3)
    assert len(screened) < len(case.problem) / 2


@pytest.mark.parametrize("make", CONSTRAINED)
def test_screening_never_drops_a_constraint_that_is_active_at_scipys_optimum(make):
    case = make(5)
    active = case.excesses(case.solve_with_scipy()) > -1e-7
    assert active.any()
    for iterate in iterates(case, progress=0.05, tolerance=0.5)[0]:
        assert screen(case.problem, iterate).kept[active].all()


@pytest.mark.parametrize("case", [lasso_dual(6, m=500, n=20), half_spaces(6), svm(6, m=1000)])
def test_screening_drops_all_that_gap_safe_screening_does_and_more(case):
    more = 0
    for iterate in iterates(case, progress=0.05, tolerance=0.5)[0]:
        radius = np.sqrt(2 * iterate.gap / case.problem.function.modulus)
        levels = case.problem.levels(iterate.point)
        gap_safe = np.abs(levels) > radius * case.problem.steepness(iterate.point) + 1e-6
        dropped = ~screen(case.problem, iterate).kept
        assert dropped[gap_safe].all()
        more += dropped.sum() - gap_safe.sum()
    assert more > 0
