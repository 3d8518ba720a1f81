"""Offsets and events go from a caller, through a fit, to the model that needs them again."""

import numpy as np
import pandas as pd
import pytest

import blitz_ooc
from blitz_ooc import DataError, OptionError, convert, cross_validate, fit, fit_path

RANDOM = np.random.default_rng(0)
X, OFFSETS = RANDOM.normal(size=(80, 3)), RANDOM.normal(size=80)
Y, EVENTS = X @ [2, -1, 0] + OFFSETS + RANDOM.normal(size=80), RANDOM.integers(0, 2, 80)
FRAME = pd.DataFrame({"a": X[:, 0], "town": np.where(X[:, 1] > 0, "Ulm", "Bonn")})
SHORT = {"tol": 1e-10, "n_lambdas": 2}

CALLS = {
    "fit": lambda data, **traits: fit(data, tol=1e-10, **traits).model,
    "tall": lambda data, **traits: fit(data, tol=1e-10, plan="tall", **traits).model,
    "path": lambda data, **traits: fit_path(data, **SHORT, **traits).models[-1],
    "cv": lambda data, **traits: cross_validate(data, folds=2, **SHORT, **traits).model,
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("rows", [X, FRAME], ids=["matrix", "frame"])
def test_under_squared_loss_an_offset_is_taken_off_the_label(blitz, rows, call):
    model, plain = CALLS[call]((rows, Y), offsets=OFFSETS), CALLS[call]((rows, Y - OFFSETS))
    assert model.report.objective == pytest.approx(plain.report.objective, rel=1e-9)
    assert model.predict(rows, OFFSETS) == pytest.approx(plain.predict(rows) + OFFSETS, abs=1e-3)
    with pytest.raises(DataError, match="fitted with offsets"):
        model.predict(rows)


@pytest.mark.parametrize("rows", [X, FRAME], ids=["matrix", "frame"])
def test_the_null_cox_model_counts_the_risk_set_of_each_event(rows):
    events = np.where(EVENTS, "dead", "alive")
    model = fit((rows, np.exp(Y)), events=events, loss="cox", lambda_ratio=1.01).model
    expected = sum(np.log(np.count_nonzero(time <= Y)) for time in Y[EVENTS == 1])
    assert model.report.objective == pytest.approx(expected)
    assert model.event_values == ("alive", "dead")


def test_they_must_go_with_a_matrix_of_as_many_rows(tmp_path):
    with pytest.raises(DataError, match="79 offsets, but the input has more rows"):
        fit((X, Y), offsets=OFFSETS[1:])
    with pytest.raises(OptionError, match=r"events= goes with \(X, y\)"):
        fit(convert((X, Y), tmp_path / "store"), events=EVENTS)


def test_a_raw_table_is_scored_with_its_exposures_and_no_flag(blitz):
    table = FRAME.assign(years=np.exp(OFFSETS), claims=EVENTS * 2)
    table.to_csv("rows.csv", index=False)
    flags = "--label-column", "claims", "--exposure-column", "years"
    blitz("convert", "rows.csv", "store.zarr", *flags, status=0)
    blitz("fit", "--loss", "poisson", "--tol", 1e-10, status=0)

    def means(data, *flags):
        return np.loadtxt(blitz("predict", "model.json", data, *flags, status=0).out.splitlines())

    # With an intercept, the means of a Poisson fit add up to the counts.
    assert (found := means("rows.csv")).sum() == pytest.approx(table.claims.sum(), rel=1e-4)
    assert means("store.zarr") == pytest.approx(found)
    model = blitz_ooc.load_model("model.json")
    assert model.predict(table) == pytest.approx(found)
    assert model.predict(table, offsets=0) == pytest.approx(found / table.years)

    FRAME.assign(twice=2 * table.years).to_csv("other.csv", index=False)
    assert (
        "no column 'years' of exposures"
        in blitz("predict", "model.json", "other.csv", status=1).err
    )
    assert means("other.csv", "--exposure-column", "twice") == pytest.approx(2 * found)
    np.savetxt("zeros.txt", np.zeros(80))
    for data in ("rows.csv", "other.csv", "store.zarr"):
        assert means(data, "--offsets", "zeros.txt") == pytest.approx(found / table.years)

    blitz("convert", "rows.csv", "raw.zarr", *flags[:2], "--offset-column", "years", status=0)
    assert "exposure of the other" in blitz("predict", "model.json", "raw.zarr", status=1).err


def test_only_evaluate_needs_the_column_of_events(tmp_path):
    table = FRAME.assign(time=np.exp(Y), status=EVENTS + 1)
    options = {"label_column": "time", "event_column": "status"}
    with convert(table, tmp_path / "store", **options) as store:
        model = fit(store, loss="cox").model
        assert blitz_ooc.evaluate(model, table) == pytest.approx(blitz_ooc.evaluate(model, store))
    assert blitz_ooc.predict(model, FRAME) == pytest.approx(np.exp(model.decision_function(FRAME)))
    with pytest.raises(DataError, match="no column 'status' of events"):
        blitz_ooc.evaluate(model, table.drop(columns="status"))
