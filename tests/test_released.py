"""All that the first release (commit 2952f1a) offered is still there. These lists only grow."""

import importlib
import inspect
import json
import pickle
import re
import tomllib
from pathlib import Path

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import sklearn

FOLDER = Path(__file__).with_name("released")  # Written by its `make.py`.
PREDICTIONS = json.loads((FOLDER / "predictions.json").read_text())

# Each module's names, with the parameters of those that have any.
RELEASED = {
    "blitz_ooc": """
        __version__ BlitzError BudgetError(message least_bytes) ClusterError DataError
        MissingExtraError ModelError OptionError StoreError
        CvResult(path lambdas metric validation_mean validation_error fold_scores lambda_best
            lambda_1se model passes)
        FitResult(model report)
        Model(problem classes max_feature_id outputs report provenance runners_up)
        PathResult(models reports passes)
        Progress(solver passes seconds objective relative_gap n_nonzero peak_rss_bytes threshold
            resident_columns scan_seconds bytes_exchanged support)
        Report(status objective duality_gap relative_gap lambda_ lambda_max n_nonzero passes
            bytes_read peak_rss_bytes seconds solver bytes_exchanged rounds)
        Run(label report model seconds passes bytes_exchanged objective suboptimality precision
            recall)
        Store(storage manifest numbers)
        compact(store progress)
        compare(data solvers progress client beside)
        convert(inputs store progress)
        cross_validate(data lambdas fold_of_row progress client beside)
        evaluate(model data progress)
        export(model output format)
        fit(data progress client beside)
        fit_path(data lambdas progress client beside)
        info(store)
        load_model(path)
        open_store(store)
        predict(model data)
        predict_blocks(model data progress)
        verify(store progress)
    """,
    "blitz_ooc.sklearn": """
        ElasticNet(alpha fit_intercept standardize tol max_iter mem threads positive warm_start
            l1_ratio)
        Lasso(alpha fit_intercept standardize tol max_iter mem threads positive warm_start)
        LassoCV(fit_intercept standardize tol max_iter mem threads positive eps alphas cv)
        LogisticRegression(fit_intercept standardize tol max_iter mem threads l1_ratio class_weight
            C warm_start)
        LogisticRegressionCV(fit_intercept standardize tol max_iter mem threads l1_ratio
            class_weight Cs cv)
    """,
    "blitz_ooc.constrained": """
        Affine(A b) Constraints(forms) Curve(value derivative) Forms Line(slope offset)
        Iterate(point objective relaxed_point lower_bound multipliers working_set iterations
            progress tolerance status)
        Piecewise(forms knots pieces weights) Problem(function families) Screening(problem kept)
        Settings(tol atol max_iterations region progress tolerance)
        Smooth(value gradient lipschitz) Spheres(centres radii)
        StronglyConvex(value gradient modulus)
        blitz_steps(problem start settings) min_norm(A b start) minimize(problem start)
        screen(problem iterate) squared_distance(centre)
    """,
    "blitz_ooc.solvers.farsa": """
        Iterate(point gradient objective violation steps)
        SmoothFunction(value gradient hessian diagonal)
        farsa_steps(function start l1 positive)
        minimize_l1(function start l1 positive tol max_steps)
    """,
}
NAMES = {path: dict(re.findall(r"(\w+)(?:\(([^)]*)\))?", text)) for path, text in RELEASED.items()}

# The options that functions take as further keywords.
RESOURCES = "mem threads scratch"
READING = f"{RESOURCES} labels label_column skip_bad_rows"
FITTING = f"""
    {RESOURCES} loss lambda_ lambda_ratio standardize intercept l1_ratio positive penalty_factors
    groups class_weight min_count huber_delta quantile tol max_passes max_seconds solver step_size
    subsolver region greedy_rule greedy_search warm_start checkpoint trace seed workers scheduler
"""
OPTIONS = {
    "compact": f"{RESOURCES} segment_rows keep_last",
    "compare": FITTING,
    "convert": f"{READING} codec dtype overwrite append segment_rows weights",
    "cross_validate": f"{FITTING} n_lambdas min_ratio folds",
    "evaluate": READING,
    "fit": FITTING,
    "fit_path": f"{FITTING} n_lambdas min_ratio",
    "info": RESOURCES,
    "predict": f"{READING} scores probability",
    "predict_blocks": f"{READING} scores probability",
    "verify": RESOURCES,
}

# For each pickle, its class and the models in it.
PICKLES = {
    "classifier": (blitz_ooc.Model, lambda model: [model]),
    "regression": (blitz_ooc.Model, lambda model: [model]),
    "FitResult": (blitz_ooc.FitResult, lambda result: [result.model]),
    "PathResult": (blitz_ooc.PathResult, lambda result: result.models),
    "CvResult": (blitz_ooc.CvResult, lambda result: [result.model, *result.path.models]),
    "Run": (blitz_ooc.Run, lambda run: [run.model]),
} | {
    name: (getattr(sklearn, name), lambda estimator: [estimator])
    for name in NAMES["blitz_ooc.sklearn"]
}


def unpickled(name):
    return pickle.loads((FOLDER / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("path", RELEASED)
def test_each_released_name_is_still_exported(path):
    module = importlib.import_module(path)
    exported = getattr(module, "__all__", dir(module))
    assert [name for name in NAMES[path] if not (name in exported and hasattr(module, name))] == []


@pytest.mark.parametrize("path", RELEASED)
def test_each_released_parameter_is_still_there_in_its_order(path):
    for name, parameters in NAMES[path].items():
        if released := parameters.split():
            now = inspect.signature(getattr(importlib.import_module(path), name)).parameters
            assert [each for each in now if each in released] == released, name


@pytest.mark.parametrize("name", OPTIONS)
def test_each_released_option_is_still_known(name):
    """Only the first unknown option is named, so all that come before it are known."""
    given = {"model": unpickled("classifier"), "store": "absent", "inputs": "absent"}
    given |= {"data": (np.eye(2), np.arange(2))}
    arguments = {each: given[each] for each in NAMES["blitz_ooc"][name].split() if each in given}
    options = dict.fromkeys([*OPTIONS[name].split(), "unheard_of"])
    with pytest.raises(blitz_ooc.OptionError, match="unknown option 'unheard_of'"):
        list(getattr(blitz_ooc, name)(**arguments, **options))


def test_a_script_that_the_release_installed_finds_its_entry_point():
    project = tomllib.loads((FOLDER.parents[1] / "pyproject.toml").read_text("utf-8"))["project"]
    assert project["scripts"]["blitz-ooc"] == "blitz_ooc.cli:main"
    assert callable(importlib.import_module("blitz_ooc.cli").main)


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle_of_the_release_predicts_what_it_did(name):
    loaded, (kind, models_of) = unpickled(name), PICKLES[name]
    assert type(loaded) is kind
    for method, expected in PREDICTIONS[name].items():
        found = [getattr(each, method)(np.array(PREDICTIONS["rows"])) for each in models_of(loaded)]
        np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize("name", ["classifier", "regression"])
def test_a_pickled_model_of_the_release_is_saved_with_its_report(name, tmp_path):
    model = unpickled(name)
    model.save(tmp_path / "model.json")
    assert model.report.converged
    assert blitz_ooc.load_model(tmp_path / "model.json").report.as_dict() == model.report.as_dict()
