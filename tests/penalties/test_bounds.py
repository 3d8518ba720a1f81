"""Bounds on weights, and features by name, from end to end."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import blitz_ooc
from blitz_ooc.errors import DataError
from tests.reference import Objective, dense_weights, generate, in_blocks
from tests.small import resident_cap, tiny_tiles

PLANS = ["memory", "streamed", "tall"]


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(path, *columns):
    lines = (" ".join(map(str, row)) + "\n" for row in zip(range(10**6), *columns, strict=False))
    path.write_text("".join(lines))
    return path


def fit(plan, X, y, weights=None, share=0.4, **options):
    if plan == "tall":
        with tiny_tiles():
            return blitz_ooc.fit((X, y, weights), plan="tall", **options)
    with resident_cap(int(share * np.count_nonzero(X))) if plan == "streamed" else nullcontext():
        return blitz_ooc.fit(in_blocks(X, y, weights), **options)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 10**6),
    plan=st.sampled_from(PLANS),
    loss=st.sampled_from(["logistic", "squared", "huber"]),
    shape=st.fixed_dictionaries(
        {"l1_ratio": st.sampled_from([1.0, 0.5])}
        | {name: st.booleans() for name in ("standardize", "positive", "intercept")}
    ),
    n_free=st.sampled_from([0, 3]),
    is_warm=st.booleans(),
    ratio=st.sampled_from([0.5, 0.05]),
)
def test_no_pass_has_a_gap_below_the_true_suboptimality(
    tmp_path_factory, seed, plan, loss, shape, n_free, is_warm, ratio
):
    (X, y), random = generate(seed, loss), np.random.default_rng(seed)
    X[:, 5], weights = X[:, 3], random.choice([0.5, 1, 3], len(y))  # A twin takes over at a bound.
    lower, upper = random.choice([0, 0.05, 0.3, np.inf], (2, 25)) / X.std(axis=0) * [[-1], [1]]
    factors, folder, events = 1.0 * (np.arange(25) >= n_free), tmp_path_factory.mktemp("b"), []
    result = fit(
        plan, X, y, weights, loss=loss, lambda_ratio=ratio, tol=1e-6, progress=events.append,
        bounds=write(folder / "b", lower, upper), penalty_factors=write(folder / "f", factors),
        warm_start=blitz_ooc.fit((X, y), loss=loss).model if is_warm else None, **shape,
    )  # fmt: skip
    report, found = result.report, dense_weights(result.model, 25)
    truth = Objective(
        X, y, loss, report.lambda_, weights=weights, factors=factors, bounds=(lower, upper), **shape
    )
    assert report.converged
    assert (truth.lower <= found).all() and (found <= truth.upper).all()
    assert report.objective == pytest.approx(truth.of(result.model), rel=1e-10)
    bounds = [each.objective * (1 - each.relative_gap) for each in events]
    assert max(bounds) <= truth.minimum() * (1 + 1e-10)


@pytest.mark.parametrize("plan", PLANS)
def test_lambda_max_counts_only_the_pulls_that_a_weight_may_answer(plan, tmp_path):
    X, y = generate(1, "squared")
    pulls = (y - y.mean()) @ X / X.std(axis=0)
    first, second, third = np.argsort(-np.abs(pulls))[:3]
    against = "-inf 0" if pulls[second] > 0 else "0 inf"
    (tmp_path / "b").write_text(f"{first} 0 0\n{second} {against}\n{third} -1e-9 1e-9\n")
    assert fit(plan, X, y, bounds="b").report.lambda_max == pytest.approx(abs(pulls[third]))


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("loss", ["squared", "logistic"])
@pytest.mark.parametrize("size", [1e3, 1e9, 1e30, 1e308])
def test_a_bound_that_stands_in_for_infinity_changes_nothing(plan, loss, size, tmp_path):
    (X, y), options = generate(2, loss), {"lambda_ratio": 0.05, "tol": 1e-6}
    bounded = fit(plan, X, y, bounds=write(tmp_path / "b", [-size] * 25, [size] * 25), **options)
    assert bounded.report.converged
    least = Objective(X, y, loss, bounded.report.lambda_).minimum()
    assert bounded.report.objective == pytest.approx(least, rel=1e-6)


def test_a_checkpoint_of_other_bounds_is_passed_over(tmp_path):
    X, y = generate(3, "squared")
    for size in (1.0, 0.01):
        bounds = write(tmp_path / "b", [-size] * 25, [size] * 25)
        model = blitz_ooc.fit((X, y), bounds=bounds, checkpoint="saved").model
        assert np.abs(model.outputs[0].weights).max() == size


def table(n_rows=300):
    random = np.random.default_rng(0)
    X = pd.DataFrame({"size": random.normal(size=n_rows), "1": random.normal(size=n_rows)})
    X["home town"] = random.choice(["Ely", "St Ives", "#3"], n_rows)
    y = X["size"] + X["1"] + (X["home town"] == "St Ives") - (X["home town"] == "#3")
    X.loc[:20, "size"] = np.nan
    return X, y.to_numpy() + 2 * (np.arange(n_rows) <= 20)


def test_features_are_found_by_the_names_that_a_model_gives_them(tmp_path, monkeypatch):
    monkeypatch.setattr("blitz_ooc.store.read.naming._WINDOW", 2)
    X, y = table()
    for rows in (X["home town"] != "#3", X["home town"] == "#3"):
        blitz_ooc.convert((X[rows], y[rows]), "store", append=(tmp_path / "store").exists()).close()
    caps = {"size": 0.1, "1": 0.2, "size:missing": 0.3, "home town=St Ives": 0.4}
    lines = [f'"{name}" 0 {cap}' for name, cap in caps.items()]
    (tmp_path / "b").write_text("\n".join([*lines, '"home town=#3" -0.5 0', '"home town=Ely" 0 0']))
    (output,) = blitz_ooc.fit("store", bounds="b").model.outputs
    assert dict(zip(output.names, output.weights, strict=True)) == caps | {"home town=#3": -0.5}


def test_a_frame_of_numbers_has_names_too(tmp_path):
    X, y = table()
    (tmp_path / "f").write_text('"1" 1e9\n')
    (output,) = blitz_ooc.fit((X[["size", "1"]].fillna(0), y), penalty_factors="f").model.outputs
    assert output.features.tolist() == [0]


@pytest.mark.parametrize("option", ["bounds", "penalty_factors", "groups"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [("Size", "'Size' is not the name of any"), ('"home town"', "a whole column"), ("0", "twice")],
)
def test_a_name_that_is_no_feature_is_refused_with_its_line(tmp_path, option, name, cause):
    values = "0 1" if option == "bounds" else "1"
    (tmp_path / "side").write_text(f"size {values}\n{name} {values}\n")
    with pytest.raises(DataError, match=rf"side, line(s 1 and)? 2: .*{cause}"):
        blitz_ooc.fit(table(), **{option: "side"})
