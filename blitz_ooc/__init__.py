"""Certified sparse linear models on data far larger than memory.

    store = blitz_ooc.convert("train.svm", "store.zarr")
    result = blitz_ooc.fit(store, mem="1GB", lambda_ratio=0.01)
    result.model.save("model.json")

Each name is imported when it is first used, so that importing the package costs nothing.
Editors and type checkers read `__init__.pyi`.
"""

import importlib
from typing import Any

from blitz_ooc.errors import (
    BlitzError,
    BudgetError,
    ClusterError,
    DataError,
    MissingExtraError,
    ModelError,
    OptionError,
    StoreError,
)
from blitz_ooc.version import __version__

__all__ = [
    "BlitzError", "BudgetError", "ClusterError", "CvResult", "DataError", "FitResult",
    "MissingExtraError", "Model", "ModelError", "OptionError", "PathResult", "Progress", "Report",
    "Run", "Store", "StoreError", "__version__", "compact", "compare", "compile_kernels", "convert",
    "cross_validate", "evaluate", "export", "fit", "fit_path", "info", "load_model", "open_store",
    "predict", "predict_blocks", "verify",
]  # fmt: skip

_HOMES = {
    "api.compare": ("Run", "compare"),
    "api.compile": ("compile_kernels",),
    "api.fit": ("CvResult", "FitResult", "PathResult", "cross_validate", "fit", "fit_path"),
    "api.predict": ("evaluate", "predict", "predict_blocks"),
    "api.store": ("compact", "convert", "info", "verify"),
    "model": ("Model", "Report", "load_model"),
    "model.export": ("export",),
    "progress": ("Progress",),
    "store": ("Store", "open_store"),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module '{__name__}' has no attribute '{name}'")


def __dir__() -> list[str]:
    return list(__all__)
