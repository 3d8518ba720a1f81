"""A model at a prompt, in a notebook and as a data frame."""

import numpy as np
import pandas as pd
import pytest

import blitz_ooc
from tests.models import labelled_rows

X, Y = labelled_rows()
NAMES = ["<b>$a$", *(f"x{j}" for j in range(1, X.shape[1]))]
FRAME = pd.DataFrame(X[:, ::-1] * np.arange(1, X.shape[1] + 1) + Y[:, None] / 9, columns=NAMES)


def test_a_line_gives_the_problem_the_size_and_the_certificate():
    model = blitz_ooc.fit((X, Y), lambda_=2.5).model
    count, gap = model.report.n_nonzero, model.report.relative_gap
    assert repr(model) == (
        f"<Model: logistic loss at λ = 2.5; {count} weights; "
        f"converged, at a relative gap of {gap:.1e}>"
    )


def test_results_of_many_models_are_brief():
    result = blitz_ooc.cross_validate((X, Y), n_lambdas=3, folds=2)
    assert repr(result.model) in repr(result) and len(repr(result)) < 250
    assert len(repr(result.path).splitlines()) == 4


def test_a_notebook_shows_names_as_text():
    result = blitz_ooc.fit((FRAME.assign(**{NAMES[0]: Y}), Y))
    page = result._repr_html_()
    assert "&lt;b&gt;<span>$</span>a" in page and "<b><span>" not in page
    assert page.count("<tr>") == 1 + min(result.report.n_nonzero, 10)


def test_the_frame_has_every_weight_by_name_and_by_effect():
    model = blitz_ooc.fit((FRAME, Y)).model
    frame = model.to_frame()
    assert list(frame) == ["feature", "name", "weight", "deviation", "effect"]
    scores = FRAME[frame.name] @ frame.weight.to_numpy() + model.outputs[0].intercept
    np.testing.assert_allclose(scores, model.decision_function(FRAME), atol=1e-12)
    np.testing.assert_allclose(frame.effect, frame.weight * FRAME[frame.name].std(ddof=0).values)
    assert frame.effect.abs().is_monotonic_decreasing


@pytest.mark.parametrize("ratio", [0.1, 1])
def test_several_classes_have_a_column_even_without_weights(ratio):
    grades = np.digitize(X[:, 1], [-0.5, 0.5])
    model = blitz_ooc.fit((X, grades), loss="multinomial", lambda_ratio=ratio * 1.01).model
    frame = model.to_frame()
    assert list(frame) == ["class", "feature", "weight"] and frame.feature.dtype == np.uint64
    for label, output in zip(model.classes, model.outputs, strict=True):
        assert sorted(frame.feature[frame["class"] == label]) == output.features.tolist()
    assert ("<table>" in model._repr_html_()) == (ratio < 1)
