"""Each method does all that it declares, and the rest is refused by name."""

import re

import pytest

import blitz_ooc
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.method import Need
from blitz_ooc.methods.blitz.groups import GroupBlitz
from blitz_ooc.methods.blitz.loop import Blitz
from blitz_ooc.methods.svm.loop import Svm
from blitz_ooc.methods.tall.groups.loop import TallGroups
from blitz_ooc.methods.tall.loop import TallBlitz
from blitz_ooc.options import BASELINES
from tests.reference import generate

DATA = generate(0, n_columns=8)
RIDGE = {"l1_ratio": 0, "lambda_": 30}
METHODS = {
    "--solver blitz": (Blitz, {}),
    "--plan tall": (TallBlitz, {"plan": "tall"}),
    "--groups": (GroupBlitz, {"groups": "groups.txt"}),
    "(--groups|--plan tall)": (TallGroups, {"groups": "groups.txt", "plan": "tall"}),
    "--loss hinge": (Svm, {"loss": "hinge", **RIDGE}),
    **{f"--solver {name}": (kind, {"solver": name}) for name, kind in BASELINES.items()},
}
ASKS = {
    "--l1-ratio 0": (Need.NO_L1_TERM, RIDGE),
    "--positive": (Need.POSITIVE, {"positive": True}),
    "--bounds": (Need.BOUNDS, {"bounds": "bounds.txt"}),
    "--penalty-factors": (Need.FACTORS, {"penalty_factors": "doubled.txt"}),
    "(a penalty factor of 0|--penalty-factors)": (
        Need.FREE_COLUMNS,
        {"penalty_factors": "free.txt"},
    ),
    "--penalty mcp": (Need.CONCAVE, {"penalty": "mcp"}),
    "--relax": (Need.RELAX, {"relax": True}),
    "--subsolver prox-newton": (Need.NEWTON, {"subsolver": "prox-newton"}),
    "--subsolver farsa": (Need.FARSA, {"subsolver": "farsa"}),
    "--subsolver greedy": (Need.COORDINATE_DESCENT, {"subsolver": "greedy"}),
    "--warm-start": (Need.WARM_START, {"warm_start": "start.json"}),
    "--checkpoint": (Need.CHECKPOINT, {"checkpoint": "saved"}),
    "path": (Need.PATH, {"lambdas": [30, 20]}),
    "cv": (Need.CV, {"lambdas": [30, 20], "folds": 2}),
}


@pytest.fixture(autouse=True)
def _files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, text in {"groups": "0 1\n1 1\n", "doubled": "1 2\n", "free": "1 0\n"}.items():
        (tmp_path / f"{name}.txt").write_text(text)
    (tmp_path / "bounds.txt").write_text("0 -0.01 0.01\n1 0 0\n2 -inf 0.1\n")
    blitz_ooc.fit(DATA, lambda_ratio=0.5).model.save("start.json")


@pytest.mark.parametrize("asked", ASKS)
@pytest.mark.parametrize("method", METHODS)
def test_a_method_does_what_it_declares_and_refuses_the_rest(method, asked):
    (kind, own), (need, options) = METHODS[method], ASKS[asked]
    options = {"lambda_": 3, "tol": 0.01, "max_passes": 200} | own | options

    def report():
        if "lambdas" not in options:
            return blitz_ooc.fit(DATA, **options).report
        del options["lambda_"]
        if "folds" in options:
            return blitz_ooc.cross_validate(DATA, **options).model.report
        return blitz_ooc.fit_path(DATA, **options).reports[-1]

    if need in kind.supports:
        assert report().relative_gap < (0.5 if method == "--solver adarda" else 0.01)
    else:
        with pytest.raises(OptionError) as refusal:
            report()
        assert re.search(f"{method} does not support {asked}", refusal.value.in_flags)
