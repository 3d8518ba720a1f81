"""Fits on workers in this process, against reference optima and fits in one process."""

import json
import sys
from contextlib import contextmanager

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import fit
from blitz_ooc.errors import BudgetError, ClusterError, OptionError, StoreError
from blitz_ooc.methods.tall import passes
from blitz_ooc.methods.tall.sums import model as sums
from blitz_ooc.rows.tiled import chunks
from blitz_ooc.store import Store
from blitz_ooc.streaming import shortlist, sieve
from blitz_ooc.streaming.tiling import reduction
from tests.distributed.clusters import assert_same_optimum, uneven_rows, wait_until
from tests.families import Case
from tests.hard_data import EXTREMES, changed, exact_lasso, hard_table, table
from tests.methods.test_tall import clicks
from tests.shared_data import cases
from tests.small import resident_cap, tiny_sizes, tiny_tiles

TIGHT = {"tol": 1e-7, "lambda_ratio": 0.05}
each_plan = pytest.mark.parametrize("plan", ["wide", "tall"])


@contextmanager
def streamed(cap=4000):
    """Small data then takes several tasks, tiles and passes."""
    with tiny_sizes(), tiny_tiles(64), resident_cap(cap):
        yield


@pytest.mark.parametrize(
    "case", cases("models", lambda case: case["data"] in ("heart_scale", "housing_scale"))
)
@each_plan
def test_a_cluster_reaches_the_reference_optimum(plan, case, client, stored):
    report = fit(stored(case["data"]), client=client, plan=plan, **case["keywords"]).report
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
        ("two", False, 4000, {"subsolver": "cd", "penalty": "scad", "lambda_ratio": 0.3}),
        ("two", True, None, {"plan": "tall", "class_weight": "balanced", "threads": 2}),
        ("real", "none in the first", None, {"plan": "tall", "relax": True, "lambda_ratio": 0.3}),
    ],
)
def test_a_cluster_fits_what_one_process_does(labels, weighted, cap, options, client, uneven):
    store, options = uneven(labels, weighted), TIGHT | options
    alone = fit(store, **options)
    with streamed(cap):
        result = fit(store, client=client, **options)
    assert_same_optimum(result.report, alone.report)
    assert result.model.classes == alone.model.classes
    assert result.report.passes > 1 or cap is None
    X = uneven_rows()[0]
    np.testing.assert_allclose(
        result.model.decision_function(X), alone.model.decision_function(X), atol=0.02
    )


@pytest.mark.parametrize(
    ("loss", "plan"),
    [(loss, "tall") for loss in ("poisson", "gamma", "tweedie", "multinomial", "squared-hinge")]
    + [("multinomial", "wide"), ("cox", "wide")],
)
def test_every_loss_reaches_the_optimum_of_brute_force(loss, plan, client):
    case = Case.draw(0, loss)
    traits = {"offsets": case.offsets, "events": case.events}
    with blitz_ooc.convert((case.X, case.y, case.weights), "s", segment_rows=40, **traits) as store:
        model = fit(store, client=client, plan=plan, loss=loss, tol=1e-8, lambda_ratio=0.2).model
    lambda_ = model.report.lambda_
    assert model.report.converged and model.report.rounds > 0
    assert case.objective(model, lambda_) == pytest.approx(case.minimum(lambda_), rel=1e-6)


def test_groups_take_the_tall_plan(client, uneven, tmp_path):
    (tmp_path / "groups").write_text("".join(f"{j} {j // 10}\n" for j in range(3, 150)))
    options = {"groups": "groups", "tol": 1e-7, "lambda_ratio": 0.3}
    assert_same_optimum(*(fit(uneven(), client=each, **options).report for each in (client, None)))


@each_plan
def test_a_path_and_its_folds_are_those_of_one_process(plan, client, uneven, monkeypatch):
    monkeypatch.setattr("blitz_ooc.fitting.folds.BLOCK_ROWS", 128)
    options = {"tol": 1e-8, "n_lambdas": 3, "min_ratio": 0.2, "folds": 3, "plan": plan}
    alone = blitz_ooc.cross_validate(uneven("two", True), **options)
    with streamed(6000):
        spread = blitz_ooc.cross_validate(uneven("two", True), client=client, **options)
    np.testing.assert_allclose(spread.fold_scores, alone.fold_scores, rtol=1e-3)
    for report, expected in zip(spread.path.reports, alone.path.reports, strict=True):
        assert_same_optimum(report, expected)


def test_given_folds_go_with_their_rows(client, uneven, monkeypatch):
    monkeypatch.setattr("blitz_ooc.fitting.folds.BLOCK_ROWS", 128)
    options = {"tol": 1e-8, "lambdas": [60], "fold_of_row": np.arange(600) // 7 % 2, "plan": "tall"}
    scores = [blitz_ooc.cross_validate(uneven(), client=each, **options) for each in (client, None)]
    np.testing.assert_allclose(scores[0].fold_scores, scores[1].fold_scores, rtol=1e-3)


@each_plan
def test_a_warm_start_and_free_columns_keep_the_optimum(plan, client, uneven, tmp_path):
    (tmp_path / "factors").write_text("5 0\n140 0\n")
    options = TIGHT | {"plan": plan, "penalty_factors": "factors"}
    alone, events = fit(uneven("real"), **options), []
    with streamed(9000):
        warm = {"warm_start": alone.model, "progress": events.append}
        assert_same_optimum(
            fit(uneven("real"), client=client, **warm, **options).report, alone.report
        )
    assert events[0].objective == pytest.approx(alone.report.objective, rel=1e-6)


def test_a_task_that_finds_too_much_leaves_the_rest_to_another(client, uneven, monkeypatch):
    lengths, sift = [], sieve.Sieve.sift

    def noting(self, store, cuts, threads):
        lengths.append((len(cuts), len((sifted := sift(self, store, cuts, threads)).blocks)))
        return sifted

    expected = fit(uneven(), **TIGHT).report
    monkeypatch.setattr(sieve.Sieve, "sift", noting)
    monkeypatch.setattr(sieve, "_COLUMN_ENTRIES", 500)
    monkeypatch.setattr(shortlist, "_LEAST_LENGTH", 1)
    with streamed(5000):
        assert_same_optimum(fit(uneven(), client=client, **TIGHT).report, expected)
    assert any(done < given for given, done in lengths)


def test_kept_rows_come_in_many_parcels_from_a_sample_and_from_the_disk(client, monkeypatch):
    store, numbers = blitz_ooc.convert(clicks(), "s", segment_rows=1500), []
    expected = fit(store, **TIGHT).report
    monkeypatch.setattr(reduction, "_LOAD_BYTES", 20_000)
    monkeypatch.setattr(
        reduction, "_loaded", lambda loads: numbers.append(1) or [f() for f in loads]
    )
    monkeypatch.setattr(passes, "_SAMPLE_ROWS", 1)
    monkeypatch.setattr(sums, "RowChunks", lambda _, *rest: chunks.RowChunks(500, *rest))
    with tiny_tiles(64):
        report = fit(store, client=client, plan="tall", **TIGHT).report
    assert_same_optimum(report, expected)
    assert len(numbers) > 3 * report.passes


@each_plan
def test_a_fit_repeats_exactly_and_leaves_nothing_on_the_workers(plan, client, uneven):
    with streamed():
        first, second = (fit(uneven(), client=client, plan=plan, **TIGHT) for _ in range(2))
    assert np.array_equal(first.model.outputs[0].weights, second.model.outputs[0].weights)
    assert first.report.rounds == second.report.rounds > 0
    assert first.report.bytes_read > uneven().manifest.size_bytes / 2
    wait_until(lambda: not client.cluster.scheduler.tasks, 10)
    wait_until(lambda: not any(each.state.tasks for each in client.cluster.workers.values()), 10)


@each_plan
def test_passes_are_tasks_that_every_worker_runs(plan, client, uneven):
    from distributed import get_task_stream

    with streamed(), get_task_stream(client) as stream:
        fit(uneven(), client=client, plan=plan, **TIGHT)
    name = "blitz_ooc_add_up" if plan == "tall" else "blitz_ooc_sift"
    assert len({each["worker"] for each in stream.data if each["key"].startswith(name)}) == 3


def test_on_the_tall_plan_the_client_holds_no_vector_over_all_rows(client, uneven, monkeypatch):
    monkeypatch.delattr(Store, "labels")
    monkeypatch.setattr("blitz_ooc.store.read.store._SLICE_ROWS", 64)
    assert fit(uneven("real"), client=client, plan="tall", lambda_ratio=0.5).report.converged
    _, scores, weights = uneven_rows()
    found, counted = uneven("real", True).distinct_labels(10), scores[weights > 0] + 1e3
    assert len(found) == 10 and np.isin(found, counted).all()
    assert (found[0], found[-1]) == (counted.min(), counted.max())


def test_rows_that_no_process_can_hold_go_tall_with_any_subsolver(client, uneven, monkeypatch):
    expected = fit(uneven(), **TIGHT).report
    monkeypatch.setattr("blitz_ooc.api.plan.plain_fit_bytes", lambda *_, **__: 10**15)
    monkeypatch.delattr(Store, "labels")
    assert_same_optimum(fit(uneven(), client=client, subsolver="farsa", **TIGHT).report, expected)


def test_a_fit_stops_when_time_or_passes_run_out(client, uneven):
    with streamed(2000):
        assert fit(uneven(), client=client, max_seconds=0, **TIGHT).report.status == "max_seconds"
        assert fit(uneven(), client=client, max_passes=2, **TIGHT).report.passes == 2


@pytest.mark.parametrize("own", [{"plan": "tall"}, {"solver": "prox-grad"}], ids=str)
def test_a_checkpoint_of_a_cluster_serves_one_process(own, client, uneven, tmp_path):
    options = TIGHT | own | {"checkpoint": tmp_path}
    stopped = fit(uneven(), client=client, max_passes=6, **options).report
    fresh = fit(uneven(), max_passes=1, **options | {"checkpoint": None}).report
    resumed = fit(uneven(), max_passes=1, **options).report
    assert resumed.objective == pytest.approx(stopped.objective, rel=1e-9)
    assert resumed.objective < 0.9 * fresh.objective


def test_the_least_budget_that_is_named_works(client, uneven):
    with pytest.raises(BudgetError) as refusal:
        fit(uneven(), client=client, mem="200MB")
    assert fit(uneven(), client=client, mem=refusal.value.least_bytes, **TIGHT).report.converged


@each_plan
def test_one_workers_error_ends_the_fit_with_its_cause(plan, client, tmp_path):
    X, scores, _ = uneven_rows()
    blitz_ooc.convert((X, scores), tmp_path / "s", segment_rows=200).close()
    max(path for path in (tmp_path / "s").glob("**/data/c/*") if path.is_file()).unlink()
    with pytest.raises(StoreError, match="data/c/"):
        fit(tmp_path / "s", client=client, plan=plan)


def test_a_workers_full_disk_is_not_taken_for_a_lost_connection(
    client, uneven, tmp_path, monkeypatch
):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("blitz_ooc.rows.tiled.file.Dealer.deal", full)
    with pytest.raises(OSError, match="No space left"):
        fit(uneven(), client=client, plan="tall")


def test_a_worker_with_another_version_is_refused(client, uneven, monkeypatch):
    monkeypatch.setattr("blitz_ooc.distributed.worker.__version__", "0.0.1")
    with pytest.raises(ClusterError, match=r"needs blitz-ooc .* it has 0\.0\.1"):
        fit(uneven(), client=client)


@pytest.mark.parametrize("n_rows", [2, 600])
def test_workers_need_no_segment_each_nor_even_a_row(n_rows, client):
    X, scores, _ = uneven_rows()
    store, options = blitz_ooc.convert((X[:n_rows], scores[:n_rows]), "s"), {"loss": "squared"}
    report = fit(store, client=client, plan="tall", **TIGHT, **options).report
    assert_same_optimum(report, fit(store, **TIGHT, **options).report)


@pytest.mark.parametrize(
    ("arguments", "name"),
    [
        ("fit --loss hinge --l1-ratio 0 --lambda 1", "--loss hinge"),
        ("fit --solver adarda", "--solver adarda"),
        ("fit --solver strong", "--solver strong"),
        ("path --solver prox-grad", "path"),
        ("fit --groups g --plan wide", "--groups with --plan wide"),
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
    report = fit(uneven(), client=client, plan="tall", trace=tmp_path / "trace", **TIGHT).report
    lines = (tmp_path / "trace").read_text().splitlines()
    counts = [json.loads(line)["bytes_exchanged"] for line in lines]
    assert len(counts) > 1 and counts == sorted(set(counts))
    assert counts[-1] == report.bytes_exchanged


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


def test_a_budget_is_refused_before_any_row_is_read(client, uneven, monkeypatch):
    store = uneven()
    monkeypatch.delattr(Store, "labels")
    with pytest.raises(BudgetError, match="the least that works"):
        fit(store, client=client, mem="100MB")


@pytest.mark.parametrize("own", [{}, {"plan": "tall"}, {"solver": "kkt-filter"}], ids=str)
def test_workers_agree_on_how_to_centre_a_column(own, client, tmp_path):
    X, y = table(0, "logistic", 300)
    order = np.argsort(X[:, 0])  # So each worker sees another range.
    rows = changed(X, **EXTREMES)[order], y[order]
    store = blitz_ooc.convert(rows, tmp_path / "store", segment_rows=100)
    result = fit(store, client=client, tol=1e-4, lambda_ratio=0.2, **own)
    assert_same_optimum(result.report, fit((X, y), tol=1e-9, lambda_ratio=0.2).report, 1e-4)


def test_nearly_dependent_columns_are_finished_exactly(client, tmp_path):
    X, y = hard_table("powers")
    store = blitz_ooc.convert((X, y), tmp_path / "store", segment_rows=100)
    report = fit(store, client=client, standardize=False, lambda_=0.01, tol=1e-6).report
    assert report.converged
    assert report.objective == pytest.approx(exact_lasso(X, y, 0.01), rel=1e-6)
