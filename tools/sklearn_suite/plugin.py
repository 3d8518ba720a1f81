"""A pytest plugin that notes how each test ends, and which estimators it fits.

With `--ours`, the tests that import one of those from `sklearn.linear_model` get blitz-ooc's.
"""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pytest
from sklearn import linear_model

REGRESSORS = ("Lasso", "ElasticNet", "LassoCV", "ElasticNetCV")
CLASSIFIERS = ("LogisticRegression", "LogisticRegressionCV")

_fitted: set[str] = set()
_results: dict[str, dict[str, Any]] = {}


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--results", type=Path)
    parser.addoption("--ours", type=Path, help="A list of the only tests to run.")


def pytest_configure(config: pytest.Config) -> None:
    for name in (*REGRESSORS, *CLASSIFIERS):
        if config.option.ours:
            from blitz_ooc import sklearn

            setattr(linear_model, name, getattr(sklearn, name))
        else:
            kind = getattr(linear_model, name)
            kind.fit = _noting(kind.fit)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if config.option.ours:
        wanted = set(json.loads(config.option.ours.read_text()))
        items[:] = [item for item in items if _name(item) in wanted]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: pytest.Item, call: pytest.CallInfo[None]) -> Any:
    report = yield
    if call.when == "call":
        cause = "" if call.excinfo is None else " ".join(call.excinfo.exconly().split())
        _results[_name(item)] = {"passed": report.passed, "cause": cause, "fits": sorted(_fitted)}
    _fitted.clear()
    return report


def pytest_unconfigure(config: pytest.Config) -> None:
    config.option.results.write_text(json.dumps(_results))


def _name(item: pytest.Item) -> str:
    """A parameter's text may hold an estimator's, which is not the same for both libraries."""
    indices = getattr(item, "callspec", None) and ",".join(map(str, item.callspec.indices.values()))
    return f"{item.path.stem}::{item.originalname}[{indices or ''}]"


def _noting(fit: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(fit)
    def noted(self: Any, *arguments: Any, **keywords: Any) -> Any:
        if (name := type(self).__name__) in REGRESSORS:
            _fitted.add("Lasso and ElasticNet")
        elif name in CLASSIFIERS and _has_l1_term(self):
            _fitted.add("L1 LogisticRegression")
        return fit(self, *arguments, **keywords)

    return noted


def _has_l1_term(classifier: Any) -> bool:
    if classifier.penalty in ("l1", "l2", None):
        return bool(classifier.penalty == "l1")
    ratios = np.asarray(getattr(classifier, "l1_ratios", getattr(classifier, "l1_ratio", 0)))
    return classifier.penalty == "elasticnet" or (ratios.dtype.kind in "if" and bool(ratios.any()))
