"""Fits on workers in this process, against reference optima and fits in one process."""

import json
import sys

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import fit
from blitz_ooc.distributed import service
from blitz_ooc.distributed.ledger import Ledger
from blitz_ooc.distributed.peers import BrokenLink, Peers
from blitz_ooc.errors import BudgetError, ClusterError, OptionError, StoreError
from blitz_ooc.solvers import subsolvers
from blitz_ooc.store import Store
from tests.distributed.clusters import uneven_rows
from tests.hard_data import EXTREMES, changed, exact_lasso, hard_table, table
from tests.shared_data import cases
from tests.small import resident_cap

TIGHT = {"tol": 1e-7, "lambda_ratio": 0.05}


def assert_same_optimum(report, expected, tol=1e-7):
    assert report.converged and report.relative_gap <= tol
    assert report.objective == pytest.approx(expected.objective, rel=tol)
    assert report.objective - report.duality_gap <= expected.objective * (1 + 1e-12)
    assert report.lambda_max == pytest.approx(expected.lambda_max, rel=1e-9)


@pytest.mark.parametrize(
    "case", cases("models", lambda case: case["data"] in ("heart_scale", "housing_scale"))
)
def test_a_cluster_reaches_the_reference_optimum(case, client, stored):
    report = fit(stored(case["data"]), client=client, **case["keywords"]).report
    assert report.converged
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)


@pytest.mark.parametrize(
    ("labels", "weighted", "cap", "options"),
    [
        ("two", False, 4000, {}),
        ("two", True, 4000, {"l1_ratio": 0.5, "class_weight": "balanced", "region": "ball"}),
        ("two", "none in the first", None, {"intercept": False, "min_count": 65}),
        ("three", False, None, {"loss": "logistic", "lambda_ratio": 0.3}),
        ("real", True, 4000, {"subsolver": "farsa"}),
        ("real", False, 1000, {"lambda_ratio": 0.15}),  # The support does not fit.
    ],
)
def test_a_cluster_fits_what_one_process_does(labels, weighted, cap, options, client, uneven):
    store, options = uneven(labels, weighted), TIGHT | options
    alone = fit(store, **options)
    with resident_cap(cap):
        result = fit(store, client=client, **options)
    assert_same_optimum(result.report, alone.report)
    assert result.model.classes == alone.model.classes
    assert result.report.passes > 1 or cap is None
    X = uneven_rows()[0]
    np.testing.assert_allclose(
        result.model.decision_function(X), alone.model.decision_function(X), atol=0.02
    )


def test_a_support_beyond_the_gram_matrix_is_solved_without_it(client, uneven, monkeypatch):
    calls, farsa = [], subsolvers._reduced_space_steps
    monkeypatch.setattr(
        subsolvers, "_reduced_space_steps", lambda part: calls.append(1) or farsa(part)
    )
    expected = fit(uneven(), **TIGHT).report
    monkeypatch.setattr("blitz_ooc.solvers.newton.gram_cache.GramCache.capacity", lambda *_: 16)
    assert_same_optimum(fit(uneven(), client=client, **TIGHT).report, expected)
    assert calls and expected.n_nonzero > 16


def test_a_path_on_a_cluster_has_the_same_optima(client, uneven):
    options = {"tol": 1e-7, "n_lambdas": 3, "min_ratio": 0.1}
    paths = (blitz_ooc.fit_path(uneven(), client=each, **options) for each in (client, None))
    for report, expected in zip(*(path.reports for path in paths), strict=True):
        assert_same_optimum(report, expected)


def test_a_fit_repeats_exactly_and_leaves_nothing_on_the_workers(client, uneven):
    first, second = (fit(uneven(), client=client, **TIGHT) for _ in range(2))
    assert np.array_equal(first.model.outputs[0].weights, second.model.outputs[0].weights)
    assert first.report.rounds == second.report.rounds > 0
    assert first.report.bytes_exchanged == second.report.bytes_exchanged > 0
    assert not service._seats


def test_the_client_reads_no_vector_over_all_rows(client, uneven, monkeypatch):
    labels = Store.labels
    monkeypatch.setattr(Store, "labels", lambda s: labels(s) if s._cutting else 1 / 0)
    monkeypatch.setattr("blitz_ooc.store.read.store._SLICE_ROWS", 64)
    assert fit(uneven("real"), client=client, lambda_ratio=0.5).report.converged
    _, scores, weights = uneven_rows()
    found, counted = uneven("real", True).distinct_labels(10), scores[weights > 0] + 1e3
    assert len(found) == 10 and np.isin(found, counted).all()
    assert (found[0], found[-1]) == (counted.min(), counted.max())


def test_all_workers_stop_together_when_time_or_passes_run_out(client, uneven):
    with resident_cap(2000):
        assert fit(uneven(), client=client, max_seconds=0, **TIGHT).report.status == "max_seconds"
        assert fit(uneven(), client=client, max_passes=2, **TIGHT).report.passes == 2


def test_a_checkpoint_resumes_from_its_weights(client, uneven, tmp_path):
    options = TIGHT | {"client": client, "checkpoint": tmp_path, "solver": "prox-grad"}
    stopped = fit(uneven(), max_passes=6, **options).report
    fresh = fit(uneven(), max_passes=1, **options | {"checkpoint": None}).report
    resumed = fit(uneven(), max_passes=1, **options).report
    assert resumed.objective == pytest.approx(stopped.objective, rel=1e-9)
    assert resumed.objective < 0.9 * fresh.objective


def test_the_least_budget_that_is_named_works(client, uneven):
    with pytest.raises(BudgetError) as refusal:
        fit(uneven(), client=client, mem="200MB")
    assert fit(uneven(), client=client, mem=refusal.value.least_bytes, **TIGHT).report.converged


def test_one_workers_error_ends_the_fit_with_its_cause(client, tmp_path):
    X, scores, _ = uneven_rows()
    blitz_ooc.convert((X, scores), tmp_path / "s", segment_rows=200).close()
    max(path for path in (tmp_path / "s").glob("**/data/c/*") if path.is_file()).unlink()
    with pytest.raises(StoreError, match="data/c/"):
        fit(tmp_path / "s", client=client)


def test_workers_that_round_differently_are_an_error(client, uneven, monkeypatch):
    reduce = Peers.reduce

    def skewed(peers, values, *operation):
        sums = reduce(peers, values, *operation)
        return sums * (1 + 1e-15 * peers.rank) if sums.dtype == float else sums

    monkeypatch.setattr(Peers, "reduce", skewed)
    with pytest.raises(ClusterError, match="round differently"):
        fit(uneven(), client=client, **TIGHT)


def test_links_that_keep_breaking_end_the_fit(client, uneven, monkeypatch):
    def receive(links, rank):
        raise BrokenLink("no route")

    monkeypatch.setattr("blitz_ooc.distributed.links.DaskLinks.receive", receive)
    monkeypatch.setattr("blitz_ooc.distributed.coordinator._MOST_RESTARTS", 2)
    with pytest.raises(ClusterError, match="2 restarts: no route"):
        fit(uneven(), client=client)


def test_workers_drop_a_fit_whose_client_is_silent_and_it_can_go_on(client, uneven, monkeypatch):
    from tests.distributed.clusters import wait_until

    events, record = [], Ledger.record

    def pause_once(ledger, replies):
        if not events:
            wait_until(lambda: not service._seats)
            monkeypatch.setattr(service, "_LEASE_SECONDS", 300)
        return record(ledger, replies)

    monkeypatch.setattr(service, "_LEASE_SECONDS", 1)
    monkeypatch.setattr(Ledger, "record", pause_once)
    with resident_cap(3000):
        report = fit(uneven(), client=client, progress=events.append, **TIGHT).report
    assert_same_optimum(report, fit(uneven(), **TIGHT).report)
    assert [event.passes for event in events] == list(range(1, report.passes + 1))


def test_idle_workers_are_told_how_to_get_segments(client, tmp_path, caplog):
    X, scores, _ = uneven_rows()
    with blitz_ooc.convert((X, scores), tmp_path / "s", segment_rows=300) as store:
        assert fit(store, client=client, lambda_ratio=0.5).report.converged
        assert "--segment-rows 200" in caplog.text
        with pytest.raises(OptionError, match=r"4 workers .* has 2; .*--segment-rows 150"):
            fit(store, workers=4)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("fit --loss hinge --l1-ratio 0 --lambda 1", "--loss hinge"),
        ("fit --solver adarda", "--solver adarda"),
        ("fit --subsolver cd", "--subsolver cd"),
        ("path --solver prox-grad", "path"),
        ("cv", "cv"),
    ],
)
def test_what_a_cluster_cannot_do_is_refused_by_name(arguments, name, blitz, uneven):
    error = blitz(*arguments.split(), uneven().location, "--workers", 2, status=2).err
    assert f"does not support {name}" in error


def test_a_matrix_or_a_false_client_is_refused(client, uneven):
    with pytest.raises(OptionError, match="segment_rows"):
        fit(uneven_rows()[:2], client=client)
    with pytest.raises(OptionError, match=r"distributed\.Client"):
        fit(uneven(), client="tcp://127.0.0.1:8786")


@pytest.mark.parametrize("flags", ["--workers 2", "--scheduler tcp://127.0.0.1:1"])
def test_without_dask_the_flags_name_the_extra(flags, blitz, uneven, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    error = blitz("fit", uneven().location, *flags.split(), status=2).err
    assert flags.split()[0] in error and "blitz-ooc[distributed]" in error


def test_the_trace_counts_the_bytes(client, uneven, tmp_path):
    with resident_cap(3000):
        report = fit(uneven(), client=client, trace=tmp_path / "trace", **TIGHT).report
    lines = (tmp_path / "trace").read_text().splitlines()
    counts = [json.loads(line)["bytes_exchanged"] for line in lines]
    assert counts == sorted(set(counts)) and counts[-1] == report.bytes_exchanged


def test_a_cluster_that_requires_tls_takes_dasks_own_settings(uneven, tmp_path):
    import dask.config
    from distributed import LocalCluster, Security

    security = Security.temporary()
    with (
        dask.config.set({"temporary-directory": str(tmp_path)}),
        LocalCluster(
            n_workers=2, processes=False, memory_limit=0, protocol="tls", security=security,
            host="127.0.0.1", dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
        ) as cluster,
    ):  # fmt: skip
        with pytest.raises(ClusterError, match="cannot reach"):
            fit(uneven(), scheduler=cluster.scheduler_address)
        settings = {
            "distributed.comm.tls.ca-file": security.tls_ca_file,
            "distributed.comm.tls.client.cert": security.tls_client_cert,
            "distributed.comm.tls.client.key": security.tls_client_key,
        }
        with dask.config.set(settings):
            report = fit(uneven(), scheduler=cluster.scheduler_address, lambda_ratio=0.5).report
    assert report.converged and report.bytes_exchanged > 0


def test_workers_refuse_a_budget_before_they_read_their_rows(client, uneven, monkeypatch):
    store = uneven()
    monkeypatch.delattr(Store, "labels")
    with pytest.raises(BudgetError, match="the least that works"):
        fit(store, client=client, mem="100MB")


@pytest.mark.parametrize("solver", ["blitz", "kkt-filter"])
def test_workers_agree_on_how_to_centre_a_column(solver, client, tmp_path):
    X, y = table(0, "logistic", 300)
    order = np.argsort(X[:, 0])  # So each worker sees another range.
    rows = changed(X, **EXTREMES)[order], y[order]
    store = blitz_ooc.convert(rows, tmp_path / "store", segment_rows=100)
    result = fit(store, client=client, solver=solver, tol=1e-4, lambda_ratio=0.2)
    assert_same_optimum(result.report, fit((X, y), tol=1e-9, lambda_ratio=0.2).report, 1e-4)


def test_workers_finish_nearly_dependent_columns_exactly(client, tmp_path):
    X, y = hard_table("powers")
    store = blitz_ooc.convert((X, y), tmp_path / "store", segment_rows=100)
    report = fit(store, client=client, standardize=False, lambda_=0.01, tol=1e-6).report
    assert report.converged
    assert report.objective == pytest.approx(exact_lasso(X, y, 0.01), rel=1e-6)
