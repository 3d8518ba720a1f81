"""What `predict`, `evaluate` and `export` print, for models whose answers are known by hand."""

import math
import os
from pathlib import Path

import pytest

from tests.models import FORMAT_1, model_of


@pytest.fixture(autouse=True)
def test_file(blitz):
    Path("test.svm").write_text("4 1:1 77:5\n4 1:1 4:1\n2\n")  # Scores 0.25, -1.75, -0.25.


def test_predict_prints_the_users_labels_or_scores_or_probabilities(blitz):
    assert blitz("predict", FORMAT_1, "test.svm").out == "4\n2\n2\n"
    assert blitz("predict", FORMAT_1, "test.svm", "--scores").out == "0.25\n-1.75\n-0.25\n"
    assert blitz("predict", FORMAT_1, "test.svm", "--probability", "-o", "p.txt").out == ""
    expected = [1 / (1 + math.exp(-score)) for score in (0.25, -1.75, -0.25)]
    assert list(map(float, Path("p.txt").read_text().split())) == pytest.approx(expected)


def test_more_classes_have_a_column_each(blitz):
    model_of([[0, 1], [0, -1], [0, 0]], [0, 0, 0.5], [1, 2, 2.5]).save("model.json")
    assert blitz("predict", "model.json", "test.svm").out == "1\n1\n2.5\n"
    assert blitz("predict", "model.json", "test.svm", "--scores").out.startswith("1.0 -1.0 0.5\n")


def test_a_bad_row_leaves_the_old_predictions(blitz):
    Path("out.txt").write_text("old")
    Path("test.svm").write_text("4 1:1\n4 1:0,5\n")
    assert (
        "test.svm, line 2" in blitz("predict", FORMAT_1, "test.svm", "-o", "out.txt", status=1).err
    )
    assert Path("out.txt").read_text() == "old"
    assert sorted(os.listdir()) == ["out.txt", "test.svm"]


def test_evaluate_prints_for_people_or_for_programs(blitz):
    log_loss = sum(math.log1p(math.exp(-margin)) for margin in (0.25, -1.75, 0.25)) / 3
    expected = {"n_rows": 3, "accuracy": 2 / 3, "auc": 0.5, "log_loss": log_loss}
    assert blitz("evaluate", FORMAT_1, "test.svm", "--json").json == pytest.approx(expected)
    assert "accuracy  0.666667\n" in blitz("evaluate", FORMAT_1, "test.svm").out


def test_export_writes_to_standard_output_or_a_file(blitz):
    assert blitz("export", FORMAT_1).out.startswith("solver_type L1R_LR\nnr_class 2\nlabel 4 2\n")
    blitz("export", FORMAT_1, "--format", "csv", "-o", "weights.csv", status=0)
    assert Path("weights.csv").read_text().endswith("1,0.5\n4,-2.0\n")
