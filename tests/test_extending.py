"""The guide to adding a loss and a penalty works as it is written."""

import re
import subprocess
import sys

import numpy as np
import pytest

import blitz_ooc
from tests import guide
from tests.reference import Objective, dense_weights, generate, in_blocks
from tests.small import resident_cap

X, Y = generate(3, "squared", n_rows=120, n_columns=60)
TOL = 1e-9
CASES = {
    "loss": ({"loss": "pseudo-huber"}, np.inf),
    "penalty": ({"loss": "squared", "penalty": "capped"}, 0.5),
    "both": ({"loss": "pseudo-huber", "penalty": "capped"}, 0.5),
}
each_case = pytest.mark.parametrize(("options", "cap"), CASES.values(), ids=CASES)


@pytest.fixture(autouse=True)
def _with_the_guides_files():
    with guide.added():
        yield


def assert_optimal(model, loss, cap, **objective):
    truth = Objective(X, Y, loss, model.report.lambda_, cap=cap, **objective)
    assert model.report.converged
    assert model.report.objective == pytest.approx(truth.of(model), rel=1e-12)
    assert model.report.objective == pytest.approx(truth.minimum(), rel=1e-7)
    assert np.abs(dense_weights(model, X.shape[1])).max() <= cap


def test_the_guide_has_one_file_for_each():
    assert list(guide.FILES) == [
        "blitz_ooc/losses/pseudo_huber.py",
        "blitz_ooc/penalties/capped.py",
    ]


@each_case
@pytest.mark.parametrize("entries", [None, 1500, 400], ids=["in memory", "streamed", "in sweeps"])
def test_a_fit_reaches_the_brute_force_optimum(options, cap, entries):
    with resident_cap(entries):
        model = blitz_ooc.fit(in_blocks(X, Y), lambda_ratio=0.1, tol=TOL, **options).model
    assert_optimal(model, options["loss"], cap)
    assert (model.report.passes > 1) == (entries is not None)
    assert np.abs(model.outputs[0].weights).max() >= 0.5  # So the cap binds, if there is one.


@each_case
@pytest.mark.parametrize("entries", [None, 1500], ids=["in memory", "streamed"])
def test_a_path_reaches_it_at_each_lambda(options, cap, entries):
    with resident_cap(entries):
        path = blitz_ooc.fit_path(in_blocks(X, Y), n_lambdas=4, min_ratio=0.05, tol=TOL, **options)
    assert path.reports[0].n_nonzero == 0 < path.reports[1].n_nonzero
    for model in path.models:
        assert_optimal(model, options["loss"], cap)


@pytest.mark.parametrize(
    "way",
    [{"subsolver": name} for name in ("prox-newton", "cd", "farsa", "greedy")]
    + [{"solver": name} for name in ("cd", "strong", "prox-grad")],
    ids=lambda way: " ".join(*way.items()),
)
@pytest.mark.parametrize("objective", [{}, {"l1_ratio": 0.5, "positive": True}], ids=["l1", "net"])
def test_every_other_way_reaches_it(way, objective):
    options, cap = CASES["both"]
    with resident_cap(1500):
        result = blitz_ooc.fit((X, Y), lambda_ratio=0.1, tol=1e-8, **options, **way, **objective)
    assert_optimal(result.model, options["loss"], cap, **objective)


def test_an_unpenalised_weight_stops_at_its_cap(tmp_path):
    (file := tmp_path / "factors.txt").write_text("0 0\n1 0\n2 0\n3 0\n")
    options, cap = CASES["both"]
    for ratio in (0.2, 2):
        model = blitz_ooc.fit(
            (X, Y), penalty_factors=file, lambda_ratio=ratio, tol=TOL, **options
        ).model
        assert_optimal(model, options["loss"], cap, factors=1.0 * (np.arange(60) >= 4))
        assert np.abs(dense_weights(model, 60)[:4]).max() == cap


def test_the_command_validates_saves_and_evaluates_such_a_model(blitz):
    blitz_ooc.convert((X, Y), "store.zarr").close()
    flags = ("--loss", "pseudo-huber", "--penalty", "capped", "--n-lambdas", 4, "--json")
    assert blitz("cv", *flags, status=0).json["metric"] == "pseudo_huber_loss"
    assert blitz_ooc.load_model("model.json").problem["penalty"] == "capped"
    assert blitz("evaluate", "model.json", "store.zarr", "--json").json["rmse"] < Y.std()


@pytest.mark.parametrize(("keyword", "name"), [("loss", "pseudo-huber"), ("penalty", "capped")])
def test_adarda_refuses_what_it_cannot_train(keyword, name):
    with pytest.raises(blitz_ooc.OptionError, match=f"does not support {keyword}='{name}'"):
        blitz_ooc.fit((X, Y), solver="adarda", **{keyword: name})


def test_a_loss_below_zero_does_not_pass_the_null_model_off_as_converged():
    text = guide.FILES["blitz_ooc/losses/pseudo_huber.py"].replace("PseudoHuber", "Lowered")
    text = text.replace("return values,", "return values - 9,").replace("1.0, 1.0", "1.0, -8.0")
    with guide.added({"blitz_ooc/losses/lowered.py": text.replace("asarray(", "asarray(9 + ")}):
        lowered = blitz_ooc.fit((X, Y), loss="lowered", tol=TOL).report
    plain = blitz_ooc.fit((X, Y), loss="pseudo-huber", tol=TOL).report
    assert lowered.objective == pytest.approx(plain.objective - 9 * len(Y), rel=1e-8)
    assert lowered.n_nonzero == plain.n_nonzero > 0


def test_the_suites_take_the_new_cases_by_themselves():
    (command,) = re.findall(r"^python (-m pytest .*)", guide.PAGE.read_text("utf-8"), re.M)
    only = ["-p", "tests.guide", "-p", "no:cacheprovider", "-v", "-k", "pseudo-huber or capped"]
    done = subprocess.run(
        [sys.executable, *command.split(), *only],
        cwd=guide.PAGE.parent, capture_output=True, text=True,
    )  # fmt: skip
    assert done.returncode == 0, done.stdout
    assert re.search(r"pseudo-huber.* PASSED", done.stdout)
    assert re.search(r"capped.* PASSED", done.stdout)
