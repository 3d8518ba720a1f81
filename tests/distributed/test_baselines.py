"""The baselines of the distributed comparison."""

import numpy as np
import pytest

from blitz_ooc import fit
from blitz_ooc.api.compare import compare
from tests.distributed.clusters import uneven_rows
from tests.shared_data import cases, load, needs_shared


def is_small(case):
    return case["data"] in ("heart_scale", "housing_scale") and "factors" not in case["flags"]


@pytest.mark.parametrize("case", cases("core", is_small) + cases("models", is_small))
def test_in_one_process_proximal_gradient_reaches_the_reference_optimum(case):
    report = fit(load(case["data"]), solver="prox-grad", **case["keywords"]).report
    assert report.converged and report.bytes_exchanged is None
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)


@pytest.mark.parametrize("solver", ["prox-grad", "kkt-filter"])
def test_on_a_cluster_each_certifies_the_optimum(solver, client, uneven):
    store, options = uneven("real", "none in the first"), {"lambda_ratio": 0.2, "l1_ratio": 0.9}
    optimum = fit(store, tol=1e-9, **options).report.objective
    events = []
    report = fit(store, client=client, solver=solver, progress=events.append, **options).report
    assert report.converged
    for event in events:
        assert event.objective * (1 - event.relative_gap) <= optimum * (1 + 1e-12)
        assert event.objective >= optimum * (1 - 1e-9)


def test_a_tolerance_below_rounding_ends_the_fit():
    X, scores, _ = uneven_rows(60, 8)
    report = fit((X, scores), solver="kkt-filter", tol=1e-300, max_passes=5000).report
    assert report.status in ("stalled", "converged") and report.relative_gap < 1e-9


@needs_shared
def test_blitz_and_the_filter_exchange_less_than_proximal_gradient(client, stored):
    runs = compare(stored("rcv1_2000"), client=client, lambda_ratio=0.3, max_passes=20)
    assert [run.label for run in runs] == ["blitz", "prox-grad", "kkt-filter"]
    blitz, plain, filtered = (run.report for run in runs)
    assert blitz.converged and not plain.converged
    assert blitz.bytes_exchanged < plain.bytes_exchanged / 2
    assert filtered.bytes_exchanged < plain.bytes_exchanged * 2 / 3
    for run in runs:
        assert run.suboptimality[-1] <= 1e-2
        assert (np.diff(run.bytes_exchanged) > 0).all()
