"""The real data and reference optima that lie beside the checkout."""

import functools
import json
import lzma
import os
from pathlib import Path

import pytest
from sklearn.datasets import load_svmlight_file

SHARED = Path(__file__).resolve().parents[2] / "shared"
LIBSVM, TABLES = SHARED / "data" / "libsvm", SHARED / "data" / "tables"

if os.environ.get("REQUIRE_SHARED_DATA", "0") not in ("", "0") and not LIBSVM.is_dir():
    raise RuntimeError(f"{LIBSVM} is missing; to skip its tests, set REQUIRE_SHARED_DATA=0")

needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is missing")


def text_path(name):
    return LIBSVM / f"{name}.svm.xz"


@functools.cache
def load(name):
    """Return (X, y) as scikit-learn reads them, with column j as feature id j."""
    with lzma.open(text_path(name)) as text:
        return load_svmlight_file(text, zero_based=True)


def cases(group, keep=lambda case: True):
    """Return a group of optima.json as pytest parameters, each with its API `keywords`."""
    if not SHARED.is_dir():
        return [pytest.param(None, id=group, marks=needs_shared)]
    found = json.loads((SHARED / "data" / "optima.json").read_text())[group]
    found = [case | {"keywords": _keywords(case["flags"])} for case in found]
    return [
        pytest.param(case, id=case["data"] + case["flags"].replace(" ", "")[9:])
        for case in found
        if keep(case)
    ]


def _keywords(flags):
    keywords = {}
    for flag in flags.split("--")[1:]:
        name, _, value = flag.strip().partition(" ")
        name = "lambda_" if name == "lambda" else name.replace("-", "_")
        if not value:
            keywords[name.removeprefix("no_")] = not name.startswith("no_")
        elif value.endswith(".txt"):
            keywords[name] = (TABLES if name == "bounds" else LIBSVM) / value
        elif value[0].isdigit():
            keywords[name] = int(value) if name == "min_count" else float(value)
        else:
            keywords[name] = value
    return keywords
