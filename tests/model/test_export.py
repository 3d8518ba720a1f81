"""LIBLINEAR itself reads our exports, and a spreadsheet runs nothing from them."""

import csv
import dataclasses
import os

import numpy as np
import pytest
from liblinear import liblinearutil
from scipy import sparse

from blitz_ooc import ModelError, export
from tests.models import FORMAT_1, model_of, random_case


def liblinear_predictions(model, X, folder, flags=""):
    export(model, folder / "model.txt")
    theirs = liblinearutil.load_model(str(folder / "model.txt"))
    labels, _, values = liblinearutil.predict(
        [], sparse.csr_matrix(X[:, 1:]), theirs, "-q " + flags
    )
    return np.array(labels), np.array(values), theirs.get_labels()


@pytest.mark.parametrize("has_intercept", [True, False])
@pytest.mark.parametrize(
    ("classes", "loss"),
    [([2, 4], "logistic"), ([-1, 1], "hinge"), ([1, 2, 9], "squared-hinge"), (None, "huber")],
)
def test_liblinear_predicts_the_same(tmp_path, classes, loss, has_intercept):
    _, weights, intercepts, X, _ = random_case(classes)
    model = model_of(weights, intercepts * has_intercept, classes, loss)
    np.testing.assert_array_equal(liblinear_predictions(model, X, tmp_path)[0], model.predict(X))


@pytest.mark.parametrize("classes", [[2, 4], [1, 2, 9]])
def test_liblinear_gives_the_same_probabilities(tmp_path, classes):
    model, _, _, X, _ = random_case(classes)
    _, probabilities, order = liblinear_predictions(model, X, tmp_path, "-b 1")
    np.testing.assert_allclose(probabilities[:, np.argsort(order)], model.predict_proba(X))


@pytest.mark.parametrize(
    ("model", "reason"),
    [
        (model_of([1, 1], 0), "feature id 0.*shift_ids=True"),
        (dataclasses.replace(model_of([0, 1], 0), max_feature_id=2**31), "reach 2147483648"),
        (model_of([0, 1], 0, [0.5, 1]), "the label 0.5"),
    ],
)
def test_what_liblinear_cannot_hold_is_refused(tmp_path, model, reason):
    with pytest.raises(ModelError, match=reason):
        export(model, tmp_path / "model.txt")
    assert os.listdir(tmp_path) == []


def test_liblinear_predicts_the_same_from_shifted_ids(blitz):
    X = np.random.default_rng(0).normal(size=(30, 3))
    model_of([2.0, 0, -1.0], 0.25, None, "squared").save("model.json")
    assert "--shift-ids" in blitz("export", "model.json", status=1).err
    outcome = blitz("export", "model.json", "--shift-ids", "-o", "model.txt", status=0)
    assert "added 1 to every feature id" in outcome.err
    theirs = liblinearutil.load_model("model.txt")  # It numbers a matrix's columns from 1.
    values = liblinearutil.predict([], sparse.csr_matrix(X), theirs, "-q")[0]
    np.testing.assert_allclose(values, 2 * X[:, 0] - X[:, 2] + 0.25)


def test_a_table_of_weights_is_shifted_too(tmp_path):
    export(model_of([2.0, 0, -1.0], 0), tmp_path / "weights.csv", format="csv", shift_ids=True)
    assert (tmp_path / "weights.csv").read_text().split()[2:] == ["1,2.0", "3,-1.0"]


def table_of(model, folder):
    export(model, folder / "weights.csv", format="csv")
    with open(folder / "weights.csv", newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_the_table_lists_the_intercept_and_each_weight(tmp_path):
    expected = [["feature", "weight"], ["intercept", "-0.25"], ["1", "0.5"], ["4", "-2.0"]]
    assert table_of(FORMAT_1, tmp_path) == expected
    several = table_of(model_of([[0], [3], [0]], [1, 2, 4], [5, 6, 7]), tmp_path)
    assert several[0] == ["class", "feature", "weight"]
    assert several[2:4] == [["6", "intercept", "2.0"], ["6", "0", "3.0"]]


def test_a_name_like_a_formula_stays_text(tmp_path):
    formulas, plain = ["=1+1", "+x", "-x", "@SUM(A1)", " =1", "\t=1"], ['a,"b"\nc', "größe"]
    table = table_of(model_of([1] * 8, 0, names=formulas + plain), tmp_path)
    assert [row[1] for row in table[2:]] == ["'" + name for name in formulas] + plain
