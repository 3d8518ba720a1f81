"""The model file keeps every digit, and nothing damaged is ever read as a model."""

import json
import os

import numpy as np
import pytest

from blitz_ooc import Model, ModelError, Report, load_model, predict
from blitz_ooc.model import Output
from tests.models import FORMAT_1, model_of


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_model_of_format_1_still_predicts(tmp_path, encoding):
    (tmp_path / "model.json").write_text(FORMAT_1.read_text(), encoding)
    model = load_model(tmp_path / "model.json")
    X = [[9, 1, 9, 9, 0, 9], [0, 1, 0, 0, 1, 0]]
    assert model.decision_function(X).tolist() == [0.25, -1.75]
    assert model.predict(X).tolist() == [4, 2]
    assert model.report.converged


def test_a_model_of_format_2_still_predicts(tmp_path):
    (tmp_path / "rows.csv").write_text("town,a\nKöln,NA\nBern,1\n", "utf-8")
    model = load_model(FORMAT_1.with_name("format-2.json"))
    scores = [2.5 - 1.25 * 2.5 - 0.75, 2.5 - 1.25]
    assert predict(model, tmp_path / "rows.csv", scores=True).tolist() == scores
    assert predict(model, tmp_path / "rows.csv").tolist() == ["no", "yes"]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"category"', '"colour"'),
        ("[2.5, null]", '["2.5", null]'),
        ("[2.5, null]", "[2.5]"),
        ('"ids": [0, 1]', '"ids": [0, 0]'),
        ('"crosses": []', '"crosses": [["a", "b"]]'),
        ('"names": ["a", "town"]', '"names": ["b", "town"]'),
        ('"ngrams": 1', '"ngrams": 0'),
        ('"town": "', '"town": "?'),
        ('"classes": ["no", "yes"], "weight"', '"classes": ["yes", "no"], "weight"'),
    ],
)
def test_a_damaged_encoding_is_refused(tmp_path, old, new):
    text = FORMAT_1.with_name("format-2.json").read_text()
    (tmp_path / "model.json").write_text(text.replace(old, new))
    with pytest.raises(ModelError, match="is damaged: 'encoding"):
        load_model(tmp_path / "model.json")


def test_saving_keeps_every_id_weight_name_and_figure(tmp_path):
    ids, weights, names = [0, 2**53 + 1, 2**64 - 1], [0.1 + 0.2, -5e-324, 1e308], ['"', "λ\n", "="]
    report = Report(status="max_passes", objective=np.float64(1 / 3), passes=np.int64(2))
    outputs = [Output(1 / 7, ids, weights, names)]
    Model({"loss": "hinge"}, [-1.0, 0.5], ids[-1], outputs, report, {"by": "me"}).save(
        tmp_path / "m"
    )

    document = json.loads((tmp_path / "m").read_text())
    assert (document["format"], document["version"]) == ("blitz-ooc-model", 1)
    assert json.dumps(document["classes"]) == "[-1, 0.5]"
    loaded = load_model(tmp_path / "m")
    (output,) = loaded.outputs
    assert (output.features.tolist(), output.weights.tolist()) == (ids, weights)
    assert (output.intercept, output.names, loaded.provenance) == (1 / 7, names, {"by": "me"})
    assert loaded.report.as_dict() == report.as_dict() == document["report"]


def test_a_number_is_not_taken_for_a_file_descriptor():
    with pytest.raises(TypeError, match="a model file's path"):
        load_model(0)


def test_a_model_that_could_not_be_read_back_is_not_written(tmp_path):
    with pytest.raises(ModelError, match="text labels need"):
        model_of([1], 0, ["no", "yes"]).save(tmp_path / "model.json")


def test_a_model_that_is_not_finite_is_not_written(tmp_path):
    with pytest.raises(ModelError, match="not finite"):
        model_of([np.inf], 0).save(tmp_path / "model.json")
    assert os.listdir(tmp_path) == []


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 4', "format version 4, and this blitz-ooc reads up to"),
        ('"version": 1', '"version": true', "'version' must be from 1 to 3"),
        ('"version": 1', '"version": 2', "'encoding' must describe"),
        ("blitz-ooc-model", "other", "is not a blitz-ooc model"),
        ('{\n  "format"', '1 3:1 "format"', "is not a blitz-ooc model"),
        ("}\n}", "", "not valid JSON"),
        ("-2.0", "NaN", "it holds NaN"),
        ("-2.0", "1e999", r"outputs\[0\].weights"),
        ("0.5, -2.0", "0.5", "one finite number for each feature"),
        ("[1, 4]", "[4, 1]", "ascending ids"),
        ("[1, 4]", "[1, 6]", "up to max_feature_id"),
        ("[1, 4]", "[-1, 4]", "ascending ids"),
        ("[1, 4]", '[1, 4], "names": ["a"]', "one string for each feature"),
        ("[2, 4]", "null", "'classes' must be two or more"),
        ("[2, 4]", "[2, 4, 6]", "'outputs' must be 3"),
        ('"logistic"', '["logistic"]', "problem.loss"),
        ("12.5", '"12.5"', "report.objective"),
    ],
)
def test_damage_is_refused_by_name(tmp_path, old, new, message):
    (tmp_path / "model.json").write_text(FORMAT_1.read_text().replace(old, new))
    with pytest.raises(ModelError, match=rf"model\.json .*{message}"):
        load_model(tmp_path / "model.json")
