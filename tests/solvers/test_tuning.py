"""The tuner's choices follow the costs that it has seen (BlitzWS, §4.9)."""

from dataclasses import replace

import numpy as np

from blitz_ooc.solvers.tuning import Iteration, Tuner

PROGRESS = np.geomspace(1e-3, 0.99, 30)
SIZES = 50 + 1e5 * PROGRESS**2
USUAL = Iteration(
    progress=0.1, tolerance=0.2, size=1e3, setup_work=1e5, solve_work=1e5,
    subproblem_gap=0.2, gap=0.92,
)  # fmt: skip


def choice(*iterations):
    tuner = Tuner()
    for iteration in iterations:
        tuner.record(iteration)
    return tuner.choose(PROGRESS, SIZES)


def test_it_is_ready_after_one_iteration():
    tuner = Tuner()
    assert not tuner.ready
    tuner.record(USUAL)
    assert tuner.ready


def test_it_maximises_the_rate_of_equation_10():
    def rate(candidate, tolerance):
        gap = max(1 - (1 - tolerance) * PROGRESS[candidate], tolerance)
        return -np.log(gap) / (1e5 + 20 * SIZES[candidate] / tolerance)

    best = max(rate(k, each) for k in range(30) for each in np.geomspace(0.01, 0.7, 10))
    assert rate(*choice(USUAL)) >= best * (1 - 1e-4)


def test_costly_setup_calls_for_larger_and_closer_subproblems():
    (usual, loose), (larger, closer) = choice(USUAL), choice(replace(USUAL, setup_work=1e10))
    assert larger > usual
    assert closer < loose


def test_progress_beyond_the_bound_calls_for_smaller_subproblems():
    costly = replace(USUAL, setup_work=1e9)
    assert choice(replace(costly, gap=0.1))[0] < choice(costly)[0]


def test_one_odd_iteration_does_not_sway_it():
    assert choice(USUAL, USUAL, replace(USUAL, solve_work=1e12, setup_work=1)) == choice(USUAL)
