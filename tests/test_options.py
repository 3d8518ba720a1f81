"""Keywords are checked from their declarations."""

import json
from pathlib import Path

import numpy as np
import pytest

from blitz_ooc import OptionError
from blitz_ooc.options import ConvertOptions, CvOptions, FitOptions, PathOptions


@pytest.mark.parametrize(
    ("options", "keywords", "message"),
    [
        (FitOptions, {"lamda_ratio": 0.1}, "did you mean 'lambda_ratio'"),
        (FitOptions, {"no_tol": True}, "unknown option 'no_tol'"),
        (FitOptions, {"tol": 0}, "tol must be above 0, not 0"),
        (FitOptions, {"tol": float("nan")}, "tol must be a finite number"),
        (FitOptions, {"tol": 10**400}, "tol must be a finite number"),
        (FitOptions, {"tol": None}, "tol must be a finite number"),
        (FitOptions, {"l1_ratio": 1.5}, "at least 0 and at most 1"),
        (FitOptions, {"threads": 1.5}, "threads must be a whole number"),
        (FitOptions, {"threads": True}, "threads must be a whole number"),
        (FitOptions, {"intercept": "false"}, "intercept must be true or false"),
        (FitOptions, {"loss": "log"}, "loss must be one of logistic, squared"),
        (FitOptions, {"mem": "lots"}, "mem must be a size such as 512MB"),
        (FitOptions, {"trace": ""}, "trace must be a path"),
        (FitOptions, {"lambda_": 1, "lambda_ratio": 0.1}, "lambda_ or lambda_ratio, not both"),
        (FitOptions, {"l1_ratio": 0}, "give lambda_"),
        (FitOptions, {"huber_delta": 2}, "huber_delta has no effect without loss='huber'"),
        (PathOptions, {"lambda_ratio": 0.1}, "give min_ratio and n_lambdas"),
        (CvOptions, {"folds": 1}, "folds must be at least 2"),
        (ConvertOptions, {"overwrite": True, "append": True}, "not both"),
    ],
)
def test_a_bad_keyword_is_refused_by_its_name(options, keywords, message):
    with pytest.raises(OptionError, match=message):
        options.from_keywords(**keywords)


def test_keywords_may_be_spelt_as_the_flags_are():
    options = FitOptions.from_keywords(no_intercept=True, no_standardize=False, **{"lambda": 2})
    assert (options.intercept, options.standardize, options.lambda_) == (False, True, 2.0)


def test_numpy_scalars_and_paths_become_plain_json():
    given = {"tol": np.float32(0.5), "seed": np.int64(3), "positive": np.True_, "trace": Path("t")}
    plain = json.loads(json.dumps(FitOptions(**given).as_dict()))
    assert {key: plain[key] for key in given} == {
        "tol": 0.5,
        "seed": 3,
        "positive": True,
        "trace": "t",
    }
