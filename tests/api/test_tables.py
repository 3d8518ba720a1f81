"""Raw tables, from a file or a frame to a prediction."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import blitz_ooc
from blitz_ooc import DataError, ModelError, OptionError
from blitz_ooc.sklearn import Lasso, LogisticRegression, LogisticRegressionCV
from tests.tables import features, matrix, part, shop, write_csv

SHOP = shop(400)
FLAGS = {"text": ["note"], "cross": ["town:age"]}
FIT = {"tol": 1e-10, "lambda_ratio": 0.05}
RELEASED = Path(__file__).parents[1] / "released" / "named.zarr"


@pytest.fixture
def csv(tmp_path):
    paths = (tmp_path / f"{number}.csv" for number in range(99))
    return lambda columns, **dialect: write_csv(next(paths), columns, **dialect)


@pytest.fixture
def convert(tmp_path, csv):
    def converted(columns, name="store", **flags):
        return blitz_ooc.convert(csv(columns), tmp_path / name, **{"label_column": "y"} | flags)

    return converted


def by_hand(columns, **flags):
    """Return the fit of the plainly encoded table, and its scores."""
    X, _ = matrix(features(part(columns, without="y"), **flags))
    result = blitz_ooc.fit((X, np.array(columns["y"]) == "yes"), **FIT)
    return result.report.objective, result.model.decision_function(X)


def scores(model, data, **options):
    return blitz_ooc.predict(model, data, scores=True, **options)


def version_of(model, folder):
    model.save(folder / "model.json")
    return json.loads((folder / "model.json").read_text())["version"]


def test_a_saved_model_scores_raw_rows_in_any_order_with_no_flag(convert, csv, tmp_path):
    store, (objective, expected) = convert(SHOP, **FLAGS), by_hand(SHOP, **FLAGS)
    result = blitz_ooc.fit(store, **FIT)
    assert result.report.objective == pytest.approx(objective, rel=1e-8)
    assert version_of(result.model, tmp_path) == 2
    model = blitz_ooc.load_model(tmp_path / "model.json")
    assert {"age:missing", "note=late", "day"} <= set(model.outputs[0].names)
    found = scores(model, csv(SHOP))
    assert found == pytest.approx(expected, abs=1e-3) and scores(model, store) == pytest.approx(
        found
    )
    others = dict(reversed(part(SHOP, without="y").items())) | {"extra": SHOP["y"]}
    for data in (csv(others), pd.DataFrame(others), pl.DataFrame(others), pa.table(others)):
        assert scores(model, data).tolist() == found.tolist()
    assert model.decision_function(pa.table(others)).tolist() == found.tolist()
    labels = np.where(found > 0, "yes", "no")
    assert (
        model.classes == ["no", "yes"] and (blitz_ooc.predict(model, csv(others)) == labels).all()
    )
    for data in (csv(SHOP), store, pd.DataFrame(SHOP), (pd.DataFrame(others), SHOP["y"])):
        assert blitz_ooc.evaluate(model, data)["accuracy"] == (labels == SHOP["y"]).mean()


def test_a_model_keeps_its_features_deviations(convert):
    convert(part(SHOP, slice(150)), missing="zero")
    output = blitz_ooc.fit(convert(part(SHOP, slice(150, None)), append=True), **FIT).model.outputs[
        0
    ]
    X, names = matrix(features(part(SHOP, without="y"), missing="zero"))
    assert output.deviations == pytest.approx(X.std(axis=0)[list(map(names.index, output.names))])


def test_an_unseen_level_counts_for_nothing_and_a_missing_number_gets_the_frozen_mean(convert, csv):
    model = blitz_ooc.fit(convert(part(SHOP, without=["note", "day", "member"])), **FIT).model
    (output,), mean = model.outputs, np.mean([int(age) for age in SHOP["age"] if age])
    weights = dict(zip(output.names, output.weights, strict=True))
    expected = output.intercept + weights["age"] * mean + weights["age:missing"]
    assert scores(model, csv({"town": ["Bern"], "age": ["NA"]})) == pytest.approx([expected])


def test_three_appends_with_new_levels_give_the_optimum_of_one_conversion(convert, csv, tmp_path):
    days = [shop(150, seed, towns) for seed, towns in enumerate(["ab", "bcd", ["", "e", "a"]])]
    for day, coupon in zip(days, [["NA", ""], ["", "", "x"], ["z", "NA"]], strict=True):
        day |= {"age": [age or "40" for age in day["age"]], "coupon": (coupon * 150)[:150]}
    days[0]["y"] = ["yes"] * 150
    convert(days[0], **FLAGS)
    blitz_ooc.convert(csv(dict(reversed(days[1].items()))), tmp_path / "store", append=True)
    store = convert(days[2], append=True, **FLAGS)
    whole = {name: [cell for day in days for cell in day[name]] for name in days[0]}
    objective = pytest.approx(by_hand(whole, **FLAGS)[0], rel=1e-8)
    assert blitz_ooc.fit(store, **FIT).report.objective == objective
    blitz_ooc.compact(store)
    assert blitz_ooc.fit(tmp_path / "store", **FIT).report.objective == objective
    assert blitz_ooc.info(store).labels == {
        label: whole["y"].count(label) for label in ("no", "yes")
    }


def test_an_append_uses_the_first_mean_and_is_known_when_it_comes_again(convert, csv):
    convert({"a": [1, 3, ""], "y": [0, 1, 1]})
    for _ in range(2):
        store = convert({"a": [50, ""], "y": [1, 0]}, append=True)
    model = blitz_ooc.fit(store, **FIT).model
    assert (store.shape.n_rows, model.encoding.columns[0].mean) == (5, 2)
    assert scores(model, store) == pytest.approx(
        scores(model, csv({"a": [1, 3, "", 50, ""], "b": [0] * 5}))
    )


@pytest.mark.parametrize(("blanks", "flags"), [(["", "NA"], {}), (["", ""], {"cross": "a:b"})])
def test_an_empty_column_whose_levels_a_number_cannot_take_over_is_refused(convert, blanks, flags):
    convert({"a": blanks, "b": ["p", "q"], "y": [0, 1]}, **flags)
    with pytest.raises(DataError, match=r"'a' was always missing.*overwrite=True"):
        convert({"a": [4], "b": ["p"], "y": [1]}, append=True)


@pytest.mark.parametrize("blank", ["", "NA"])
def test_a_column_that_was_empty_can_become_a_number(convert, csv, blank):
    convert(first := {"a": [blank] * 4, "y": [1, 1, 1, 0]})
    store = convert(second := {"a": [1, 5, "", 6], "y": [0, 0, 1, 0]}, append=True)
    model = blitz_ooc.fit(store, **FIT).model
    assert "a:missing" in model.outputs[0].names
    assert scores(model, store) == pytest.approx(scores(model, [csv(first), csv(second)]))


@pytest.mark.parametrize(
    "flags",
    [
        {"categorical": "age"},
        {"ignore": "town"},
        {"cross": "age:day"},
        {"ngrams": 2},
        {"missing": "zero"},
    ],
    ids=lambda flags: next(iter(flags)),
)
def test_an_append_cannot_change_what_the_store_has_fixed(convert, flags):
    convert(SHOP, **FLAGS)
    with pytest.raises(OptionError, match=f"`{next(iter(flags))}`: .*overwrite=True"):
        convert(shop(9, seed=1), append=True, **flags)


def test_another_store_is_scored_with_the_models_means_or_refused(convert, csv):
    model, other = blitz_ooc.fit(convert(SHOP, text="note"), **FIT).model, shop(50, seed=3)
    store = convert(dict(reversed(other.items())), "other", text="note")
    assert scores(model, store) == pytest.approx(scores(model, csv(other)))
    assert blitz_ooc.evaluate(model, store) == pytest.approx(blitz_ooc.evaluate(model, csv(other)))
    with pytest.raises(DataError, match="'note' is of the kind category in the store, but text"):
        scores(model, convert(other, "plain"))
    crossed = blitz_ooc.fit(convert(SHOP, "crossed", **FLAGS), **FIT).model
    with pytest.raises(DataError, match="lacks the model's cross 'town:age'"):
        scores(crossed, store)
    with pytest.raises(
        DataError, match="filled the missing numbers of column 'age' in another way"
    ):
        scores(crossed, convert(other, "crossed too", **FLAGS))


def test_rows_that_cannot_hold_a_models_levels_are_refused(convert, tmp_path):
    model = blitz_ooc.fit(convert(SHOP), **FIT).model
    (tmp_path / "rows.svm").write_text("1 0:30\n")
    store = blitz_ooc.convert(tmp_path / "rows.svm", tmp_path / "numbers")
    for data in (np.ones((1, 5)), tmp_path / "rows.svm", store):
        with pytest.raises(DataError, match="table"):
            scores(model, data)
    with pytest.raises(ModelError, match="format='csv'"):
        blitz_ooc.export(model, tmp_path / "liblinear")


def test_a_warm_start_finds_its_levels_and_its_classes_in_another_store(convert):
    start = blitz_ooc.fit(convert(SHOP, **FLAGS), **FIT)
    store = convert({name: cells[::-1] for name, cells in reversed(SHOP.items())}, "other", **FLAGS)
    events = []
    blitz_ooc.fit(store, warm_start=start.model, progress=events.append, **FIT)
    assert events[0].objective == pytest.approx(start.report.objective, rel=1e-8)


def test_more_than_two_text_labels_need_a_loss_that_has_classes(convert, csv):
    columns = SHOP | {"town": [town[:1] or "?!" for town in SHOP["town"]]}
    columns["copy"] = columns["town"]
    store = convert(columns, label_column="town")
    assert blitz_ooc.fit(store, lambda_ratio=0.5).model.problem["loss"] == "multinomial"
    with pytest.raises(DataError, match="squared loss needs numbers"):
        blitz_ooc.fit(store, loss="squared")
    model = blitz_ooc.cross_validate(store, loss="logistic", n_lambdas=2, folds=2).model
    assert model.classes == sorted(set(columns["town"]))
    assert blitz_ooc.predict(model, csv(columns)).tolist() == columns["town"]


def test_a_label_that_the_model_lacks_names_both_spellings_or_is_skipped(convert, csv, caplog):
    model, odd = blitz_ooc.fit(convert(SHOP), **FIT).model, SHOP | {"y": ["no.", *SHOP["y"][1:]]}
    for data in (csv(odd), convert(odd, "odd")):
        with pytest.raises(DataError, match=r"'no\.'.*'no', 'yes'"):
            blitz_ooc.evaluate(model, data)
        caplog.clear()
        assert blitz_ooc.evaluate(model, data, skip_bad_rows=True, missing="mean")["n_rows"] == 399
        assert "skipped 1 bad row of 400" in caplog.text


NUMBERS = {"a": [1, 2, 3, 4], "y": [0, 0, 1, 1]}


def test_what_the_first_formats_can_hold_is_written_in_them(convert, csv, tmp_path):
    store = convert(NUMBERS)
    model = blitz_ooc.fit(store, **FIT).model
    assert (blitz_ooc.info(store).format_version, version_of(model, tmp_path)) == (1, 1)
    assert scores(model, csv({"a": ["NA"]})) == scores(model, csv({"a": [2.5]}))
    store = convert(NUMBERS | {"b": list("pqqp")}, "levels")
    model = blitz_ooc.fit(store, **FIT).model
    assert (blitz_ooc.info(store).format_version, version_of(model, tmp_path)) == (2, 1)
    assert blitz_ooc.info(store).columns == {"a": "number", "b": "category"}


def test_a_feature_renamed_in_a_file_of_version_1_goes_by_its_new_name(convert, csv, tmp_path):
    model = blitz_ooc.fit(convert(NUMBERS), **FIT).model
    model.save(path := tmp_path / "model.json")
    document = json.loads(path.read_text())
    document["outputs"][0]["names"] = ["b"]
    path.write_text(json.dumps(document))
    assert scores(path, csv({"a": [1], "b": [4]})) == scores(model, csv({"a": [4]}))


def test_refusing_missing_numbers_for_one_append_keeps_the_stores_fill(convert):
    convert({"a": [1, 3, ""], "y": [0, 1, 1]})
    assert convert(NUMBERS, append=True, missing="error").manifest.encoding.missing == "mean"


def test_a_store_that_was_asked_to_keep_format_1_says_what_it_cannot_hold(convert, caplog):
    with pytest.raises(DataError, match=r"format 1 .*column 'age' has missing numbers"):
        convert(SHOP, format_version=1)
    convert(NUMBERS, format_version=1)
    with pytest.raises(DataError, match="format_version=2"):
        convert({"a": [""], "y": [1]}, append=True)
    convert(NUMBERS, "free")
    assert convert({"a": [""], "y": [1]}, "free", append=True).manifest.version == 2
    assert "moves to format 2" in caplog.text


def test_a_released_store_and_its_models_have_no_mean_to_fill_with(convert, csv, tmp_path):
    shutil.copytree(RELEASED, tmp_path / "store")
    model, row = blitz_ooc.fit(tmp_path / "store", **FIT).model, {"a": ["NA"], "y": [1]}
    for command in (lambda: scores(model, csv(row)), lambda: convert(row, append=True)):
        with pytest.raises(DataError, match=r"line 2: .*no mean was kept"):
            command()
    assert convert({"a": [9], "y": [1]}, append=True).manifest.version == 1
    with pytest.raises(DataError, match="format_version=2"):
        convert({"a": [9], "b": ["p"], "y": [1]}, append=True)


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
def test_fit_and_the_estimators_take_raw_frames(library, tmp_path):
    X, y = library(part(SHOP, without="y")), SHOP["y"]
    objective, expected = by_hand(SHOP)
    result = blitz_ooc.fit((X, y), scratch=tmp_path, **FIT)
    assert result.report.objective == pytest.approx(objective, rel=1e-8)
    assert list(tmp_path.iterdir()) == []
    estimator = LogisticRegression(C=1 / result.report.lambda_, standardize=True).fit(X, y)
    estimator = pickle.loads(pickle.dumps(estimator))
    assert estimator.decision_function(X) == pytest.approx(expected, abs=1e-3)
    assert estimator.score(X, y) == (np.where(expected > 0, "yes", "no") == y).mean()
    assert estimator.model_.predict(X).tolist() == estimator.predict(X).tolist()
    encoded, names = matrix(features(part(SHOP, without="y")))
    encoded = encoded[:, list(map(names.index, estimator.coef_names_))]
    assert encoded @ estimator.coef_[0] + estimator.intercept_ == pytest.approx(expected, abs=1e-3)
    assert LogisticRegressionCV(Cs=[1e-6, 1], cv=2).fit(X, y).C_ == 1


def test_a_model_of_a_frame_of_numbers_fills_a_missing_one_with_its_mean():
    estimator = Lasso(1e-6).fit(pd.DataFrame({"a": [1.0, 2, 6]}), [2, 4, 12])
    assert estimator.predict(pd.DataFrame({"a": [np.nan, 1]})) == pytest.approx([6, 2], abs=1e-4)
