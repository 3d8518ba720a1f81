"""The benchmark's own logic, on made-up peers whose times are known."""

import json
import math
import os
import sys
from dataclasses import replace

import numpy as np
import pytest

import blitz_ooc
from tests.models import labelled_rows
from tools.benchmark import peer_matrix, peers, tall
from tools.benchmark.beside_peers import FAMILIES, _saturated
from tools.benchmark.clusters import UnitCosts
from tools.benchmark.peer_solve import Task, load
from tools.benchmark.processes import BenchmarkError, Run, run
from tools.benchmark.tables import AtLeast, Table, figure
from tools.benchmark.workspace import Workspace

TARGET = peers.Target("made-up", "", "squared", "l1", [1.0], 2.0, [100.0], 1e-6)
# A peer's excess over the optimum is its tolerance times the first number; it takes the second
# number over the square root of its tolerance, in seconds.
MODELS = {"adelie": (400.0, 1e-3), "skglm": (9e-4, 0.1), "celer": (1.0, 10.0)}


@pytest.fixture
def space(tmp_path):
    return Workspace(tmp_path, tmp_path, 10, 2, tuple(MODELS), 3, 300.0, 1.5, False)


@pytest.fixture
def solves(monkeypatch):
    def solve(space, target, peer, settings, clock, cap):
        calls.append((peer, clock))
        excess, seconds = (
            MODELS[peer][0] * settings["tol"],
            MODELS[peer][1] / settings["tol"] ** 0.5,
        )
        report = {"seconds": seconds, "cpu_seconds": seconds, "objectives": [100 * (1 + excess)]}
        return Run(seconds, 1, -14 if seconds > cap else 0, json.dumps(report))

    calls = []
    monkeypatch.setattr(peers, "_solve", solve)
    return calls


def test_a_peer_runs_near_its_loosest_sufficient_tolerance(space, solves):
    outcomes = {each.peer: each for each in peers.race(space, TARGET, peers.search(space, TARGET))}
    assert outcomes["adelie"].note.startswith("lead_in 6, tol 2e-09;")  # The limit is 2.5e-9.
    assert outcomes["skglm"].note.startswith("solver AndersonCD, tol 0.001;")
    assert not outcomes["celer"].arrived
    assert outcomes["celer"].seconds < 10 / 1e-6**0.5


def test_a_peer_that_ends_below_the_reference_gets_its_loosest_tolerance_too(space, monkeypatch):
    def solve(space, target, peer, settings, clock, cap):
        tol = settings["tol"]
        excess = -1e-8 if tol < 2.5e-4 else 1.5e-6
        report = {"cpu_seconds": 1e-3 / tol, "objectives": [100 * (1 + excess)]}
        return Run(1, 1, 0, json.dumps(report))

    monkeypatch.setattr(peers, "_solve", solve)
    trials = peers.search(replace(space, peers=("celer",)), TARGET)["celer"]
    assert max(each.settings["tol"] for each in trials if each.suboptimality < 0) == 2e-4


def test_every_peer_races_once_and_the_fastest_takes_turns_with_us(space, solves):
    trials = peers.search(space, TARGET)
    solves.clear()
    list(peers.race(replace(space, fastest=1), TARGET, trials, lambda: solves.append(("us", ""))))
    assert [name for name, _ in solves] == ["us", "skglm", "adelie", "celer", *["us", "skglm"] * 4]


def test_a_second_search_solves_nothing(space, solves):
    first = peers.search(space, TARGET)
    solves.clear()
    assert peers.search(space, TARGET) == first
    assert not solves


def test_without_a_search_an_untried_peer_is_listed_as_not_run(space, solves):
    peers.search(replace(space, peers=("adelie",)), TARGET)
    solves.clear()
    trials = peers.search(replace(space, no_search=True), TARGET)
    assert not solves
    assert [each.note == "not run" for each in peers.race(space, TARGET, trials)] == [0, 1, 1]


def test_a_peer_that_lacks_the_loss_or_the_memory_is_listed_with_that_reason(space, monkeypatch):
    def solve(*job):
        calls.append(job)
        return Run(1, 1, 0, json.dumps({"cpu_seconds": 1, "failure": "no room"}))

    calls = []
    monkeypatch.setattr(peers, "_solve", solve)
    target = replace(TARGET, loss="multinomial", lambda_max=10.0)
    outcomes = peers.race(space, target, peers.search(space, target))
    assert [(each.peer, each.seconds, each.note) for each in outcomes] == [
        ("adelie", None, "failed: no room"),
        ("skglm", None, "has no multinomial loss"),
    ]
    assert len(calls) == len(peers.PEERS["adelie"].variants["l1 multinomial"])


def test_a_peer_below_the_certified_optimum_stops_the_race(space, solves):
    with pytest.raises(BenchmarkError, match="below the optimum"):
        peers.search(space, replace(TARGET, objectives=[101.0]))


def test_an_excess_is_a_share_of_the_height_over_the_floor():
    assert replace(TARGET, floor=90.0).suboptimality([101.0]) == pytest.approx(0.1)


@pytest.mark.parametrize("loss", FAMILIES)
def test_a_peers_result_is_scored_by_our_objective(loss):
    X, _ = labelled_rows()
    y = np.digitize(X[:, 1] - X[:, 2], [-1, 0, 1]) + 1.0
    result = blitz_ooc.fit((X, y), loss=loss, lambda_=3.0, standardize=False)
    weights = np.zeros((X.shape[1], len(result.model.outputs)))
    for column, output in zip(weights.T, result.model.outputs, strict=True):
        column[output.features] = output.weights
    intercepts = np.array([output.intercept for output in result.model.outputs])
    task = Task(X, y, loss, "l1", [3.0], None, 1)
    assert weights.any()
    scored = task.objective(3.0, weights.squeeze(), intercepts)
    assert scored == pytest.approx(result.report.objective, rel=1e-12)


def test_coxs_floor_is_the_loss_of_scores_that_order_the_times(space):
    times = np.array([1.0, 2, 2, 2, 5, 5])
    (space.folder / "ratings.svm").write_text("".join(f"{time} 1:1\n" for time in times))
    task = Task(np.eye(6), times, "cox", "l1", [0.0], None, 1)
    assert _saturated(space, "ratings") == pytest.approx(task.objective(0, -50 * times, 0))


@pytest.fixture
def commands(tmp_path, monkeypatch):
    """Ours take 1, 2, 3 ... seconds, and the release's ten times as long."""

    def blitz(self, command, *words, tree=None, kill_after=math.inf):
        if command == "convert":
            words[1].mkdir()
        calls.append((command, tree is not None, " ".join(map(str, words))))
        if (seconds := len(calls) * (10 if tree else 1)) > kill_after:
            return Run(kill_after, 10**8, -9, "")
        report = {"passes": 3, "relative_gap": 1e-7, "objective": 5.0}
        return Run(seconds, 10**8, 0, json.dumps(report))

    calls = []
    monkeypatch.setattr(Workspace, "blitz", blitz)
    monkeypatch.setattr(Workspace, "words", lambda self, *which: tmp_path / "no-rows")
    monkeypatch.setattr(Workspace, "extracted", lambda space, commit: tmp_path)
    return calls


def test_tall_fits_alternate_after_a_warm_up_on_a_slice(space, commands):
    ours, release = tall.words(space)
    fits = [(is_release, words) for command, is_release, words in commands if command == "fit"]
    assert [is_release for is_release, _ in fits] == [0, 1, 0, 1, 1, 0, 0, 1]
    assert ["slice" in words for _, words in fits] == [1, 1, 0, 0, 0, 0, 0, 0]
    assert ["--plan tall" in words for _, words in fits] == [1, 0, 0, 0, 0, 0, 0, 0]
    assert all(("12GB" if is_release else "512MB") in words for is_release, words in fits)
    # Calls 7, 10 and 11 are ours, and 8, 9 and 12 the release's.
    assert (ours["seconds"], release["seconds"], release["times the first"]) == (10, 90, 9)


def test_the_cap_stops_the_release_alone_and_makes_its_figures_bounds(space, commands):
    ours, release = tall.large_support(replace(space, cap=5))
    assert (ours["seconds"], ours["passes"]) == (10, 3)
    assert (release["seconds"], release["times the first"]) == (AtLeast(5), AtLeast(0.5))
    assert list(release) == list(ours)


def test_preparing_the_tall_suite_only_converts(space, commands):
    for case in (tall.words, tall.large_support, tall.cross_validation):
        assert not list(case(replace(space, prepare=True)))
    assert [command for command, _, _ in commands] == ["convert"] * 5


def test_a_projection_shares_out_the_entries_but_not_the_features():
    costs = UnitCosts(2e-7, 1e-7, 1e-6, 31.25, rounds=10, seconds_a_task=1e-3)
    # Eight workers make four hops of 31.25 MB, and each has a link of as many a second.
    parts = {"passes": 10, "client": 1, "wire": 4, "tasks": 0.32}
    expected = parts | {"convert": 20, "whole fit": 15.32}
    assert costs.projected(8e8, 1e6, workers=8) == pytest.approx(expected)


def test_a_failed_command_is_named_with_its_message():
    with pytest.raises(BenchmarkError, match="status 1: no luck"):
        run((sys.executable, "-c", "raise SystemExit('no luck')"))


def test_a_run_that_did_not_arrive_is_a_bound_in_print_and_in_json(tmp_path, capsys):
    Table("suite", tmp_path, {}).add({"seconds": figure(12.34, exact=False), "passes": None})
    assert "| seconds | passes |\n| --- | --- |\n| > 12.3 |  |" in capsys.readouterr().out
    (saved,) = tmp_path.iterdir()
    assert json.loads(saved.read_text())["rows"][0]["seconds"] == {"at_least": 12.34}


def test_a_peer_that_cannot_be_installed_is_listed_and_tried_again(space, monkeypatch):
    def solve(space, target, peer, *job):
        calls.append(peer)
        raise BenchmarkError("pip ended with status 1:\nno wheel")

    calls, space = [], replace(space, peers=("celer",))
    monkeypatch.setattr(peers, "_solve", solve)
    for _ in range(2):
        (outcome,) = peers.race(space, TARGET, peers.search(space, TARGET))
    assert (outcome.note, calls) == ("failed: no wheel", ["celer", "celer"])


def test_peers_get_a_stores_columns_but_for_the_constant_ones(tmp_path):
    X, y = labelled_rows()
    blitz_ooc.convert((np.column_stack([X, np.full(len(X), 0.1)]), y), tmp_path / "store").close()
    peer_matrix.save(tmp_path / "store", tmp_path / "matrix.npz")
    job = {"matrix": tmp_path / "matrix.npz", "loss": "logistic", "penalty": "l1"}
    task = load(job | dict.fromkeys(("lambdas", "lambda_max", "threads")))
    varying = X[:, X.std(axis=0) > 0]
    np.testing.assert_allclose(task.X.toarray(), varying / varying.std(axis=0))
    np.testing.assert_array_equal(task.y, y - 3)


def test_the_name_of_a_users_data_changes_with_the_file(space, tmp_path):
    (data := tmp_path / "rows.svm").write_text("1 1:1\n")
    before = replace(space, data=data).own_data
    os.utime(data, ns=(0, 0))
    assert replace(space, data=data).own_data != before
