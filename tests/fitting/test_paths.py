"""Paths and cross-validation give what separate fits give, in shared passes."""

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import DataError
from blitz_ooc.api.training import training
from blitz_ooc.fitting import allocation
from blitz_ooc.fitting import folds as dealing
from blitz_ooc.fitting.folds import Folds, Strata, ValidationCurve
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.options import CvOptions
from blitz_ooc.rows.base import RowVectors
from tests.models import labelled_rows
from tests.reference import Objective, generate, in_blocks, losses
from tests.small import resident_cap

CAPS = pytest.mark.parametrize("cap", [None, 900, 200], ids=["resident", "streamed", "crowded"])


@CAPS
def test_every_model_of_a_path_is_optimal(cap):
    X, y = generate(0, n_columns=60)
    with resident_cap(cap):
        path = blitz_ooc.fit_path(in_blocks(X, y), n_lambdas=6, min_ratio=0.1, tol=1e-7)
    lambdas = [report.lambda_ for report in path.reports]
    assert lambdas == pytest.approx(path.reports[0].lambda_max * np.geomspace(1, 0.1, 6))
    for model, report in zip(path.models, path.reports, strict=True):
        truth = Objective(X, y, "logistic", report.lambda_)
        assert report.converged
        assert truth.of(model) == pytest.approx(truth.minimum(), rel=1e-7)


def test_a_path_shares_its_passes():
    data = generate(1, n_rows=500, n_columns=800, density=0.05)
    with resident_cap(6000):
        path = blitz_ooc.fit_path(in_blocks(*data), min_ratio=0.3, tol=1e-6)
    assert all(report.converged for report in path.reports)
    assert 1 < path.passes <= 6


def test_a_path_that_is_cut_short_reports_each_model_truly():
    X, y = generate(2, n_columns=60)
    with resident_cap(200):
        path = blitz_ooc.fit_path(in_blocks(X, y), n_lambdas=4, max_passes=2)
    assert [path.reports[0].status, path.reports[-1].status] == ["converged", "max_passes"]
    for model, report in zip(path.models, path.reports, strict=True):
        assert report.objective == pytest.approx(
            Objective(X, y, "logistic", report.lambda_).of(model)
        )


@CAPS
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_each_fold_is_a_plain_fit_on_its_rows(loss, cap):
    X, y = generate(3, loss, n_rows=90, n_columns=30)
    folds = np.arange(90) % 3
    X[folds != 0, 0], X[folds != 1, 1] = 0, 4.2  # Empty in one fold, constant in another.
    options = {"loss": loss, "tol": 1e-11, "min_count": 20}
    options |= {"class_weight": "balanced"} if loss == "logistic" else {}
    with resident_cap(cap):
        result = blitz_ooc.cross_validate(
            in_blocks(X, y), fold_of_row=folds, n_lambdas=3, min_ratio=0.2, **options
        )
    for fold, scores in enumerate(result.fold_scores):
        train, test = folds != fold, folds == fold
        for lambda_, score in zip(result.lambdas, scores, strict=True):
            model = blitz_ooc.fit((X[train], y[train]), lambda_=lambda_ * 2 / 3, **options).model
            values, _ = losses(loss, y[test], model.decision_function(X[test]))
            assert score == pytest.approx(values.mean() * (2 if loss == "squared" else 1), rel=1e-4)
    best = blitz_ooc.fit((X, y), lambda_=result.lambda_best, **options).report
    assert result.model.report.objective == pytest.approx(best.objective, rel=1e-9)


@pytest.mark.parametrize("cap", [None, 900], ids=["resident", "streamed"])
def test_fits_take_turns_when_their_row_vectors_do_not_fit_together(monkeypatch, cap):
    X, y = generate(4, "squared", n_columns=60)
    data = X, np.digitize(y, np.quantile(y, [1 / 3, 2 / 3]))
    options = {"loss": "logistic", "folds": 2, "n_lambdas": 3, "min_ratio": 0.3, "tol": 1e-10}
    together = blitz_ooc.cross_validate(data, **options)
    monkeypatch.setattr(allocation, "_WINDOW_SHARE", 0)
    with resident_cap(cap):
        in_turn = blitz_ooc.cross_validate(in_blocks(*data), **options)
    assert in_turn.passes > together.passes
    assert in_turn.fold_scores == pytest.approx(together.fold_scores, rel=1e-4)


def dealt(labels, seed):
    def rows(length, span):
        some = labels[span]
        return (RowVectors(some[at : at + length]) for at in range(0, len(some), length))

    classes = np.unique(labels)
    strata = Strata(list(map(str, classes)), lambda some: classes.searchsorted(some.labels))
    folds = Folds(rows, strata, (5, seed))
    return np.concatenate([block.folds for block in folds.blocks()])


@pytest.mark.parametrize("block_rows", [3, 16, 100])
def test_folds_are_seeded_and_stratified(block_rows, monkeypatch):
    monkeypatch.setattr(dealing, "BLOCK_ROWS", block_rows)
    labels = np.random.default_rng(0).permutation(np.repeat([0, 1, 2], [50, 10, 7]))
    folds = dealt(labels, seed=1)
    assert (folds == dealt(labels, seed=1)).all()
    assert (folds != dealt(labels, seed=2)).any()
    assert all(np.ptp(np.bincount(folds[labels == label])) <= 1 for label in range(3))


def test_the_folds_of_one_block_are_those_of_a_stable_sort_of_a_shuffle():
    labels = np.random.default_rng(0).integers(3, size=99)
    order = sorted(np.random.default_rng(4).permutation(99), key=labels.__getitem__)
    assert (dealt(labels, seed=4)[order] == np.arange(99) % 5).all()


def test_the_one_standard_error_rule_takes_the_greatest_lambda_that_is_as_good():
    curve = ValidationCurve.of([[9, 3.4, 2, 4], [9, 4.4, 4, 5]])
    assert curve.standard_error == pytest.approx([0, 0.5, 1, 0.5])
    assert (curve.best, curve.sparsest_as_good) == (2, 1)


@pytest.mark.parametrize("n_rare", [1, 3])
def test_a_class_in_one_fold_alone_is_never_held_out(n_rare, caplog):
    X, y = generate(0)
    y[:n_rare] = 7
    folds = np.where(y == 7, 1, np.arange(len(y)) % 3)
    options = {"loss": "logistic", "n_lambdas": 3, "min_ratio": 0.1}
    result = blitz_ooc.cross_validate((X, y), fold_of_row=folds, **options)
    assert "fold 1 has every row of class 7" in caplog.text
    expected = blitz_ooc.cross_validate((X, y), fold_of_row=np.where(y == 7, -1, folds), **options)
    assert (result.fold_scores == expected.fold_scores).all()
    assert result.model.classes == [-1, 1, 7] and result.model.report.converged


def test_a_fold_of_nothing_but_a_rare_class_is_left_out():
    data = np.eye(8), np.arange(8) == 0
    assert blitz_ooc.cross_validate(data, folds=8, n_lambdas=2).fold_scores.shape == (7, 2)
    with pytest.raises(DataError, match="no row is left to test on"):
        blitz_ooc.cross_validate(data, fold_of_row=[0] + [-1] * 7)


@pytest.mark.parametrize("plan", ["wide", "tall"])
def test_a_fold_may_take_all_of_lambda(plan, tmp_path):
    rows, labels = labelled_rows()
    options = CvOptions(plan=plan, tol=1e-9, scratch=tmp_path)
    with training((rows, labels), options, Grid([4.0], False), None, None, None, 2) as run:
        state, _ = run.with_folds(np.arange(len(rows)) % 2, shares_lambda=False).solve()
    alone = blitz_ooc.fit((rows[1::2], labels[1::2]), lambda_=4.0, tol=1e-9)
    assert state.outcomes[0][1].objective == pytest.approx(alone.report.objective, rel=1e-8)
