"""Models with offsets, a link, a softmax or censored times: their predictions and metrics."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, softmax
from sklearn import metrics

from blitz_ooc import (
    BudgetError,
    DataError,
    ModelError,
    OptionError,
    convert,
    evaluate,
    export,
    load_model,
    predict,
)
from blitz_ooc.model.concordance import concordance
from tests.models import model_of

RANDOM = np.random.default_rng(0)
X, OFFSETS = RANDOM.integers(-2, 3, (60, 3)).astype(float), RANDOM.normal(size=60)
W, WEIGHTS = np.array([0, 0.5, -0.25]), RANDOM.choice([0, 0.5, 1, 3], 60)
TIMES, EVENTS = RANDOM.integers(1, 9, 60).astype(float), RANDOM.integers(0, 2, 60)
FORMAT_3 = Path(__file__).with_name("format-3.json")  # Written by hand and never regenerated.


def model_with(loss, classes=None, **problem):
    model = model_of(W, 0.25, classes, loss)
    return replace(model, problem=model.problem | problem)


def pairwise_concordance(times, events, weights, risks):
    outlasts = (times[:, None] < times) | ((times[:, None] == times) & (events == 0))
    pairs = np.outer(weights * events, weights) * outlasts
    return (pairs * (np.sign(risks[:, None] - risks) + 1) / 2).sum() / pairs.sum()


@pytest.fixture(params=["matrix", "store", "array beside a store"])
def given(request, tmp_path):
    """Return a function from rows and their traits to the data and the keywords that give them."""

    def as_data(rows, **traits):
        if request.param == "matrix":
            return rows, traits
        stored = traits if request.param == "store" else {}
        store = convert(rows, tmp_path / "store", overwrite=True, segment_rows=25, **stored)
        return store, {} if stored else traits

    return as_data


def test_scores_and_means_have_the_offsets_in_them(given):
    model, scores = model_with("poisson", offsets=True), X @ W + 0.25 + OFFSETS
    data, keywords = given((X, TIMES), offsets=OFFSETS)
    assert predict(model, data, scores=True, **keywords) == pytest.approx(scores)
    assert predict(model, data, **keywords) == pytest.approx(np.exp(scores))
    with pytest.raises(DataError, match=r"fitted with offsets.*offsets=FILE"):
        predict(model, given((X, TIMES))[0])


def test_the_methods_of_a_model_take_offsets():
    model, scores = model_with("logistic", [0, 1], offsets=True), X @ W + 0.25
    assert model.decision_function(X, 0) == pytest.approx(scores)
    assert model.predict(X, OFFSETS).tolist() == (scores + OFFSETS > 0).tolist()
    assert model.predict_proba(X, offsets=OFFSETS)[:, 1] == pytest.approx(expit(scores + OFFSETS))
    for offsets, message in ((None, "fitted with offsets"), ([1, 2], "shape"), (np.nan, "finite")):
        with pytest.raises(DataError, match=message):
            model.predict(X, offsets)


def test_a_model_without_offsets_leaves_out_those_of_a_store(tmp_path, caplog):
    store = convert((X, TIMES), tmp_path / "store", offsets=OFFSETS)
    assert predict(model_with("squared"), store) == pytest.approx(X @ W + 0.25)
    assert "offsets are left out" in caplog.text


@pytest.mark.parametrize(("loss", "power"), [("poisson", 1), ("tweedie", 1.3), ("gamma", 2)])
def test_the_deviance_is_scikit_learns(given, loss, power):
    y, means = TIMES - (power < 2), np.exp(X @ W + 0.25 + OFFSETS)
    data, keywords = given((X, y, WEIGHTS), offsets=OFFSETS)
    found = evaluate(model_with(loss, offsets=True, tweedie_power=power), data, **keywords)
    expected = metrics.mean_tweedie_deviance(y, means, sample_weight=WEIGHTS, power=power)
    assert found["deviance"] == pytest.approx(expected, rel=1e-12)
    assert found["mae"] == pytest.approx(np.average(abs(y - means), weights=WEIGHTS))


def test_a_label_without_a_deviance_is_named_or_skipped():
    model, y = model_with("gamma"), np.array([1.0, 0, 2, -1])
    with pytest.raises(DataError, match="row 2 has the label 0, which gamma loss cannot take"):
        evaluate(model, (X[:4], y))
    assert evaluate(model, (X[:4], y), skip_bad_rows=True) == evaluate(model, (X[:4:2], y[::2]))


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("scale", [1, 1e200, 1e-200])
def test_the_concordance_is_that_of_all_pairs(seed, scale):
    random = np.random.default_rng(seed)
    times, risks = random.integers(0, 3 + 20 * seed, (2, 200)).astype(float)
    events, weights = random.integers(0, 2, 200).astype(float), random.choice([0, 0.3, 2], 200)
    expected = pairwise_concordance(times, events, weights, risks)
    assert concordance(times, events, scale * weights, risks) == pytest.approx(expected, rel=1e-12)


def test_events_are_read_by_the_rule_of_the_training_rows(given):
    model = model_with("cox", events=[1, 2])
    data, keywords = given((X, TIMES, WEIGHTS), events=EVENTS + 1)
    expected = pairwise_concordance(TIMES, EVENTS, WEIGHTS, X @ W)
    assert evaluate(model, data, **keywords) == {
        "n_rows": 60,
        "concordance": pytest.approx(expected),
    }
    data, keywords = given((X, TIMES), events=np.ones(60))  # Here 1 means censored.
    assert evaluate(model, data, **keywords)["concordance"] is None
    data, keywords = given((X, TIMES), events=EVENTS)
    with pytest.raises(DataError, match=r"the event,? 0.* 1 and 2"):
        evaluate(model, data, **keywords)
    with pytest.raises(DataError, match=r"fitted with events.*events=FILE"):
        evaluate(model, given((X, TIMES))[0])


def test_without_events_every_row_is_one():
    expected = pairwise_concordance(TIMES, np.ones(60), np.ones(60), X @ W)
    assert evaluate(model_with("cox"), (X, TIMES))["concordance"] == pytest.approx(expected)
    with pytest.raises(OptionError, match="`events` has no effect"):
        evaluate(model_with("squared"), (X, TIMES), events=EVENTS)


def test_a_concordance_beyond_the_budget_names_one_that_works():
    model, rows = model_with("cox"), (np.tile(X, (10_000, 1)), np.tile(TIMES, 10_000))
    with pytest.raises(BudgetError) as least:
        evaluate(model, rows, mem="1MB")
    with pytest.raises(BudgetError, match="concordance of 600,000 rows") as refusal:
        evaluate(model, rows, mem=least.value.least_bytes)
    found = evaluate(model, rows, mem=refusal.value.least_bytes)["concordance"]
    assert found == pytest.approx(pairwise_concordance(TIMES, np.ones(60), np.ones(60), X @ W))


@pytest.mark.parametrize("classes", [[2, 4], [1, 5, 7]], ids=["two", "three"])
def test_a_multinomial_model_has_an_output_for_each_class(blitz, classes):
    weights, intercepts = (
        np.array([W, -2 * W, W[::-1]])[: len(classes)],
        np.arange(len(classes)) / 8,
    )
    model_of(weights, intercepts, classes, "multinomial").save("model.json")
    X = np.random.default_rng(1).normal(size=(60, 3))  # Rounding would decide any ties.
    scores, y = X @ weights.T + intercepts, np.resize(classes, 60)
    chances, chosen = softmax(scores, axis=1), np.array(classes)[scores.argmax(axis=1)]
    shown = chances if len(classes) > 2 else chances[:, 1]
    assert predict("model.json", X).tolist() == chosen.tolist()
    assert predict("model.json", X, scores=True) == pytest.approx(scores)
    assert predict("model.json", X, probability=True) == pytest.approx(shown)
    assert load_model("model.json").predict_proba(X) == pytest.approx(chances)
    assert evaluate("model.json", (X, y)) == pytest.approx(
        {
            "n_rows": 60,
            "accuracy": np.mean(chosen == y),
            "auc": metrics.roc_auc_score(y, shown, multi_class="ovr"),
            "log_loss": metrics.log_loss(y, chances),
        }
    )
    assert f"class {classes[0]}: intercept 0," in blitz("show", "model.json").out
    export("model.json", "weights.csv", format="csv")
    assert pd.read_csv("weights.csv")["class"].unique().tolist() == classes


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (model_with("poisson"), "poisson loss"),
        (model_with("cox"), "cox loss"),
        (model_with("logistic", [0, 1], offsets=True), "offsets"),
        (model_of([W, W], [0, 1], [0, 1], "multinomial"), "multinomial loss"),
    ],
)
def test_what_older_programs_would_misread_is_kept_from_them(tmp_path, model, cause):
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3
    with pytest.raises(ModelError, match=f"LIBLINEAR cannot hold.*{cause}"):
        export(tmp_path / "model.json", tmp_path / "out")


def test_a_model_of_format_3_still_reads():
    frame = pd.DataFrame({"years": [1, 4, 1], "age": [2, 2, 0], "t": [3, 1, 2], "end": [*"yyn"]})
    assert load_model(FORMAT_3).predict(frame) == pytest.approx([np.e, 4 * np.e, 1])
    assert evaluate(FORMAT_3, frame) == {"n_rows": 3, "concordance": 1.0}


@pytest.mark.parametrize(
    ("old", "new"), [('"offsets": true', '"offsets": 1'), ('["n", "y"]', '["y", "n"]')]
)
def test_damaged_traits_in_a_file_are_named(tmp_path, old, new):
    (tmp_path / "model.json").write_text(FORMAT_3.read_text().replace(old, new))
    with pytest.raises(ModelError, match=r"damaged: 'problem.(offsets|events)' must be"):
        load_model(tmp_path / "model.json")
