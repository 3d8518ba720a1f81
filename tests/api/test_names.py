"""Names travel with the model: on every route, the order of a table's columns does not matter."""

from dataclasses import replace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import blitz_ooc
from blitz_ooc import DataError, ModelError
from blitz_ooc.sklearn import Lasso, LassoCV, LogisticRegression
from tests.models import model_of

RANDOM = np.random.default_rng(0)
X = RANDOM.integers(-8, 9, (60, 4)) / 4
Y = X @ [3, -2, 0, 1] + RANDOM.normal(size=60) / 8
NAMES = ["age", "pay", "columns", "größe"]
DISGUISED = [" age", "pay\t", "columns", "gro\u0308ße "]
LIBRARIES = {
    "pandas": lambda columns, names: pd.DataFrame(np.column_stack(columns), columns=names),
    "polars": lambda columns, names: pl.DataFrame(dict(zip(names, columns, strict=True))),
    "arrow": pa.table,
    "arrow-batch": pa.record_batch,
}


def table(library, order=(0, 1, 2, 3), names=NAMES):
    return LIBRARIES[library]([X[:, k].copy() for k in order], [names[k] for k in order])


def scores_of(model):
    """Return the scores by plain algebra, from the names beside the weights."""
    (output,) = model.outputs
    assert len(output.names) >= 3
    return X[:, [NAMES.index(name) for name in output.names]] @ output.weights + output.intercept


def stored(frame, path, y=Y):
    blitz_ooc.convert((frame, y), path).close()
    return path


TRAINERS = {
    "fit": lambda frame, path: blitz_ooc.fit((frame, Y)).model,
    "path": lambda frame, path: blitz_ooc.fit_path((frame, Y), n_lambdas=2).models[-1],
    "cv": lambda frame, path: blitz_ooc.cross_validate((frame, Y), n_lambdas=2, folds=2).model,
    "store": lambda frame, path: blitz_ooc.fit(stored(frame, path)).model,
    "estimator": lambda frame, path: Lasso(0.01).fit(frame, Y).model_,
    "cv-estimator": lambda frame, path: LassoCV(alphas=2, cv=2).fit(frame, Y).model_,
    "estimator-on-store": lambda frame, path: Lasso(0.01).fit(stored(frame, path)).model_,
}


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("trainer", TRAINERS)
def test_every_route_gives_a_model_the_names_of_its_weights(trainer, library, tmp_path):
    model = TRAINERS[trainer](table(library, (3, 0, 2, 1), DISGUISED), tmp_path / "store")
    np.testing.assert_allclose(scores_of(model), Y, atol=0.5)


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("names", [NAMES, DISGUISED], ids=["plain", "disguised"])
def test_every_route_scores_columns_by_name(library, names, tmp_path):
    model, expected = model_of([3, -2, 0, 1], 0.5, names=names), X @ [3, -2, 0, 1] + 0.5
    frame = table(library, (3, 2, 1, 0), DISGUISED if names is NAMES else NAMES)
    store = stored(frame, tmp_path / "store", expected)
    for scores in (model.predict(frame), *(blitz_ooc.predict(model, d) for d in (frame, store))):
        np.testing.assert_array_equal(scores, expected)
    assert blitz_ooc.evaluate(model, (frame, expected))["rmse"] == 0


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("on_store", [False, True])
def test_an_estimator_scores_columns_by_name(library, on_store, tmp_path):
    frame, labels = table(library), (Y > 0) * 1
    data = (stored(frame, tmp_path / "a", labels),) if on_store else (frame, labels)
    fitted = LogisticRegression().fit(*data)
    assert fitted.feature_names_in_.tolist() == NAMES
    expected = X @ fitted.coef_[0] + fitted.intercept_
    others = [table(each, (2, 3, 0, 1), DISGUISED) for each in LIBRARIES]
    for other in (*others, stored(others[0], tmp_path / "b")):
        np.testing.assert_allclose(fitted.decision_function(other), expected, atol=1e-12)
    with pytest.raises(DataError, match="lacks the column 'pay'"):
        fitted.predict(table(library, names=["age", "wage", "columns", "größe"]))


def test_an_estimator_keeps_a_stores_last_column_even_if_it_is_empty(tmp_path):
    frame = table("pandas").assign(never=0.0)
    fitted = Lasso(0.01).fit(stored(frame, tmp_path / "store"))
    assert fitted.coef_.shape == (5,)
    np.testing.assert_allclose(fitted.predict(frame.iloc[:, ::-1]), Y, atol=0.5)


@pytest.mark.parametrize(
    ("library", "twin"), [("pandas", "age"), ("arrow", "age"), ("polars", " age ")]
)
def test_a_name_used_twice_is_refused(library, twin, tmp_path):
    frame = table(library, names=["age", "pay", twin, "größe"])
    fitted = Lasso(0.01).fit(table(library), Y)
    for route in (
        *(lambda each=each: each(frame, tmp_path / "store") for each in TRAINERS.values()),
        lambda: fitted.predict(frame),
        lambda: fitted.model_.predict(frame),
        lambda: blitz_ooc.predict(fitted.model_, frame),
    ):
        with pytest.raises(DataError, match="two columns are named 'age'"):
            route()


def test_a_model_with_a_name_twice_scores_only_by_id(tmp_path):
    model, frame = model_of([1, 2, 0, 0], 0, names=["age", "age ", "b", "c"]), table("pandas")
    np.testing.assert_array_equal(blitz_ooc.predict(model, X), X @ [1, 2, 0, 0])
    for data in (frame, stored(frame, tmp_path / "store")):
        with pytest.raises(ModelError, match="two of the model's features are named 'age'"):
            blitz_ooc.predict(model, data)
    with pytest.raises(ModelError, match="two of the model's"):
        model.predict(frame)


@pytest.mark.parametrize("extra", [0, "", ("a", "b")], ids=repr)
def test_a_column_without_a_plain_name_does_not_turn_names_off(extra, tmp_path, caplog):
    frame = table("pandas", names=["age", "pay", extra, "größe"])
    model = blitz_ooc.fit((frame, Y), lambda_ratio=0.1).model
    np.testing.assert_allclose(model.predict(frame.iloc[:, ::-1]), scores_of(model))
    np.testing.assert_allclose(blitz_ooc.predict(model, frame.iloc[:, ::-1]), scores_of(model))
    stored(frame, tmp_path / "store")
    assert "columns go by position" in caplog.text


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_columns_that_the_model_does_not_use_may_hold_anything(library):
    frame = library({"town": ["Ulm", None], "pay": [2, 1], "member": [True, False]})
    assert model_of([1, 10], 0, names=["member", "pay"]).predict(frame).tolist() == [21, 10]
    with pytest.raises(DataError, match="row 1, column 'pay'"):
        blitz_ooc.fit((library({"pay": [2.0, np.inf]}), [1, 2]))


@pytest.mark.parametrize("trainer", ["fit", "store", "estimator"])
def test_the_index_that_arrow_keeps_of_a_pandas_frame_is_no_feature(trainer, tmp_path, caplog):
    leaking = table("pandas").set_index(pd.Index(Y, name="customer"))
    model = TRAINERS[trainer](pa.Table.from_pandas(leaking), tmp_path / "store")
    assert "customer" not in model.outputs[0].names
    assert "index" in caplog.text


def test_a_lazy_frame_is_refused():
    with pytest.raises(DataError, match="lazy LazyFrame"):
        blitz_ooc.fit((table("polars").lazy(), Y))


@pytest.mark.parametrize("on_store", [False, True])
def test_a_warm_start_finds_its_columns_by_name(on_store, tmp_path):
    best = blitz_ooc.fit((table("pandas"), Y), tol=1e-10).model
    gone = model_of([0, 0, 0, 0, 9], 0, names=[*NAMES, "gone"]).outputs[0]
    (output,) = best.outputs
    both = {
        key: np.append(getattr(output, key), getattr(gone, key)).tolist()
        for key in ("features", "weights", "names")
    }
    start = replace(best, max_feature_id=4, outputs=[replace(output, **both)])
    frame = table("arrow", (3, 2, 1, 0), DISGUISED)
    data = stored(frame, tmp_path / "store") if on_store else (frame, Y)
    events = []
    blitz_ooc.fit(data, warm_start=start, solver="cd", max_passes=1, progress=events.append)
    assert events[0].objective == pytest.approx(best.report.objective, rel=1e-9)
