"""Run `compile` in a fresh process, then ordinary jobs, and print what `compile` had missed."""

import importlib
import itertools
import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pandas as pd
from numba.core.dispatcher import Dispatcher
from sklearn.datasets import dump_svmlight_file

import blitz_ooc
from blitz_ooc.cli.run import run
from blitz_ooc.methods.svm import newton
from blitz_ooc.options import LOSSES
from blitz_ooc.runtime import kernel_cache

FEW_COLUMNS = {newton._add_outer_products}  # These never meet column numbers of 32 bits.
# Cached code imports the modules of numba that it was made from, and these two import SciPy.
SLOW_MODULES = re.compile(rb"numba\.np\.(arraymath|linalg)")


def all_kernels():
    names = [each.name for each in pkgutil.walk_packages(blitz_ooc.__path__, "blitz_ooc.")]
    members = [vars(importlib.import_module(name)).values() for name in names]
    return {each for each in itertools.chain(*members) if isinstance(each, Dispatcher)}


def name_of(kernel):
    return f"{kernel.py_func.__module__.removeprefix('blitz_ooc.')}.{kernel.py_func.__name__}"


def with_callees(kernels):
    """A kernel's cached code holds that of the kernels it calls, so these are never loaded."""
    functions = [kernel.py_func for kernel in kernels]
    named = [each.__globals__.get(name) for each in functions for name in each.__code__.co_names]
    callees = {each for each in named if isinstance(each, Dispatcher)}
    return kernels if callees <= kernels else with_callees(kernels | callees)


def has_tall_twins(signatures):
    """Whatever is compiled for 16-bit indices is needed for 32-bit ones too."""
    texts = set(map(str, signatures))
    return {text.replace("uint16", "uint32") for text in texts} <= texts


def run_ordinary_jobs():
    random = np.random.default_rng(5)
    for n_rows, decimals in itertools.product((300, 70_000), (2, 14)):
        X = random.normal(size=(n_rows, 4)).round(decimals) * (random.random((n_rows, 4)) < 0.7)
        X[:, 3] = 20240101 + random.integers(28, size=n_rows) * 2 + 1
        y = (X[:, 0] - X[:, 1] + random.normal(size=n_rows) > 0) + 1
        table = pd.DataFrame(X, columns=list("abcd")).assign(y=y)
        table.to_csv("rows.csv", index=False)
        table.astype({"a": "float32"} if decimals == 2 else {}).to_parquet("rows.parquet")
        dump_svmlight_file(X, y, "rows.svm")
        for file in ("rows.csv", "rows.parquet", "rows.svm"):
            label = {} if file == "rows.svm" else {"label_column": "y"}
            dtype = "float32" if decimals == 2 and file != "rows.csv" else "auto"
            blitz_ooc.convert(file, "store.zarr", overwrite=True, dtype=dtype, **label).close()
            blitz_ooc.evaluate(blitz_ooc.fit("store.zarr").model, file, **label)
        for loss in LOSSES:
            ridge = {"l1_ratio": 0, "lambda_": 1e3} if loss in ("hinge", "quantile") else {}
            model = blitz_ooc.fit("store.zarr", loss=loss, max_seconds=1, **ridge).model
            blitz_ooc.predict(model, "store.zarr")
            blitz_ooc.evaluate(model, "store.zarr")
            if not ridge and loss != "cox":
                blitz_ooc.cross_validate("store.zarr", loss=loss, plan="tall", n_lambdas=2, folds=2)
        for plan in ("wide", "tall"):
            blitz_ooc.fit("store.zarr", penalty="scad", relax=True, plan=plan)
    alike = random.normal(size=(500, 1)) + 1e-3 * random.normal(size=(500, 60))
    blitz_ooc.fit((alike, random.normal(size=500)), plan="tall", lambda_ratio=1e-5)


def main():
    kernels, cache = all_kernels(), kernel_cache.folder_to_write()
    assert run(["compile", "--json"]) == 0
    called = {kernel for kernel in kernels if kernel.signatures}
    known = {kernel: set(kernel.signatures) for kernel in kernels}
    of_tiles = {k for k in kernels if name_of(k).startswith("rows.tiled.")}  # Always of 16 bits.
    run_ordinary_jobs()
    missed = {
        "kernels": sorted(map(name_of, kernels - with_callees(called))),
        "types": [f"{name_of(k)}{types}" for k in kernels for types in {*k.signatures} - known[k]],
        "tall": [
            name_of(k) for k in kernels - FEW_COLUMNS - of_tiles if not has_tall_twins(known[k])
        ],
        "slow": [f.name for f in cache.glob("*.nbc") if SLOW_MODULES.search(f.read_bytes())],
    }
    Path("missed.json").write_text(json.dumps(missed))


if __name__ == "__main__":
    main()
