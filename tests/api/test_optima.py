"""Fits reach the reference optima, in memory and streamed."""

import functools
import json
import subprocess
import sys

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc.methods.tall import allocation, passes
from blitz_ooc.methods.tall.sums.batch import Requests
from tests.reference import in_blocks
from tests.shared_data import SHARED, cases, load, needs_shared, text_path
from tests.small import resident_cap, tiny_sizes

pytestmark = needs_shared

ALL = cases("core") + cases("models")
LARGER = ("a9a", "news20", "mushrooms", "dna")


@pytest.fixture(scope="module")
def store_of(tmp_path_factory):
    """Return a function that gives a data set as a store of three segments."""

    @functools.cache
    def convert(name):
        path, rows = tmp_path_factory.mktemp("stores") / name, load(name)[0].shape[0] // 3 + 1
        blitz_ooc.convert(text_path(name), path, segment_rows=rows).close()
        return path

    return convert


def check(report, case):
    assert report.status == "converged"
    assert report.relative_gap <= 1e-6
    assert report.objective == pytest.approx(case["objective"], rel=1e-6)
    if "lambda_max" in case:
        assert report.lambda_max == pytest.approx(case["lambda_max"], rel=1e-6)


@pytest.mark.parametrize("case", ALL)
def test_a_store_that_fits_is_read_once(case, store_of):
    report = blitz_ooc.fit(store_of(case["data"]), **case["keywords"]).report
    check(report, case)
    assert report.passes == 1


@pytest.mark.parametrize("case", ALL + cases("papers", lambda case: "d-hinge" in case["flags"]))
def test_the_tall_plan_reaches_the_optimum(case, store_of, tmp_path):
    options = case["keywords"] | {"plan": "tall", "scratch": tmp_path}
    check(blitz_ooc.fit(store_of(case["data"]), **options).report, case)


@pytest.mark.parametrize("case", cases("core", lambda case: case["data"] in ("a9a", "cpusmall")))
def test_the_tall_plan_samples_rows_that_are_sorted_by_label(case, tmp_path, monkeypatch):
    (X, y), strides = load(case["data"]), []
    monkeypatch.setattr(passes, "_SAMPLE_ROWS", 1)
    monkeypatch.setattr(allocation, "MOST_ROWS", 128)
    monkeypatch.setattr(passes, "Requests", lambda r: strides.append(r[0].stride) or Requests(r))
    options = case["keywords"] | {"plan": "tall", "scratch": tmp_path}
    check(blitz_ooc.fit((X[y.argsort()], np.sort(y)), **options).report, case)
    assert max(strides) >= 8


@pytest.mark.parametrize("case", ALL)
def test_a_quarter_of_the_non_zeros_is_enough(case):
    X, y = load(case["data"])
    with resident_cap(X.nnz // 4):
        report = blitz_ooc.fit(in_blocks(X.tocsc(), y), threads=1, **case["keywords"]).report
    check(report, case)
    assert report.passes > 1


@pytest.mark.parametrize(
    "case", cases("core", lambda case: case["data"] in ("heart_scale", "housing_scale"))
)
def test_a_store_of_many_chunks_and_segments_streams_to_the_optimum(case, tmp_path):
    with tiny_sizes():
        store = blitz_ooc.convert(text_path(case["data"]), tmp_path / "store", segment_rows=100)
        with store, resident_cap(store.shape.nnz // 4):
            check(blitz_ooc.fit(store, **case["keywords"]).report, case)


@pytest.mark.parametrize("case", cases("core", lambda case: case["data"] == "rcv1_2000"))
def test_a_support_that_does_not_fit_still_converges(case, store_of):
    X, _ = load("rcv1_2000")
    with resident_cap(X.nnz // 50):
        result = blitz_ooc.fit(store_of("rcv1_2000"), **case["keywords"])
    check(result.report, case)
    assert X[:, result.model.outputs[0].features].nnz > X.nnz // 50


@pytest.mark.parametrize(
    "method",
    [{"subsolver": name} for name in ("prox-newton", "cd", "farsa", "greedy")]
    + [{"region": "ball"}],
    ids=lambda method: next(iter(method.values())),
)
@pytest.mark.parametrize("case", cases("core", lambda case: case["data"] not in LARGER))
def test_every_subsolver_and_region_reaches_the_optimum(case, method):
    check(blitz_ooc.fit(load(case["data"]), **case["keywords"], **method).report, case)


@pytest.mark.parametrize(
    "method", [{"greedy_rule": "r"}, {"greedy_rule": "q"}, {"greedy_search": "hnsw"}], ids=str
)
@pytest.mark.parametrize("case", cases("core", lambda case: case["data"] == "sonar_scale"))
def test_every_kind_of_greedy_selection_reaches_the_optimum(case, method):
    data = load(case["data"])
    check(blitz_ooc.fit(data, subsolver="greedy", **case["keywords"], **method).report, case)


@pytest.mark.parametrize("case", cases("core", lambda case: case["data"] == "rcv1_2000")[1:])
def test_the_ball_streams_to_the_optimum(case):
    X, y = load(case["data"])
    with resident_cap(X.nnz // 3):
        report = blitz_ooc.fit(in_blocks(X.tocsc(), y), region="ball", **case["keywords"]).report
    check(report, case)


@pytest.mark.parametrize(
    "case", cases("core", lambda case: case["data"] in ("breast-cancer", "cpusmall"))
)
def test_an_independent_scorer_agrees_with_the_report(case, store_of, tmp_path):
    result = blitz_ooc.fit(store_of(case["data"]), **case["keywords"])
    result.model.save(tmp_path / "model.json")
    scorer = [sys.executable, SHARED / "tools" / "score_model.py"]
    printed = subprocess.check_output([*scorer, text_path(case["data"]), tmp_path / "model.json"])
    assert json.loads(printed)["objective"] == pytest.approx(result.report.objective, rel=1e-7)


@pytest.mark.parametrize("case", cases("models", lambda case: case["data"] == "news20"))
def test_twenty_classes_share_their_passes(case):
    X, y = load("news20")
    X = X.tocsc()
    with resident_cap(X.nnz // 2):
        together = blitz_ooc.fit(in_blocks(X, y), **case["keywords"]).report
        alone = [
            blitz_ooc.fit(in_blocks(X, y == label), lambda_=together.lambda_, tol=1e-6).report
            for label in set(y)
        ]
    assert together.objective == pytest.approx(sum(each.objective for each in alone), rel=1e-6)
    assert together.passes <= 2 * max(each.passes for each in alone)
