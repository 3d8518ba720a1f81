"""Certified sparse linear models on data far larger than memory.

    store = blitz_ooc.convert("train.svm", "store.zarr")
    result = blitz_ooc.fit(store, mem="1GB", lambda_ratio=0.01)
    result.model.save("model.json")

Each name is imported when it is first used, so that importing the package costs nothing.
"""

import importlib
from typing import TYPE_CHECKING, Any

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

if TYPE_CHECKING:
    from blitz_ooc.api.compare import Run, compare
    from blitz_ooc.api.compile import compile_kernels
    from blitz_ooc.api.fit import CvResult, FitResult, PathResult, cross_validate, fit, fit_path
    from blitz_ooc.api.predict import evaluate, predict, predict_blocks
    from blitz_ooc.api.store import compact, convert, info, verify
    from blitz_ooc.model import Model, Report, load_model
    from blitz_ooc.model.export import export
    from blitz_ooc.progress import Progress
    from blitz_ooc.store import Store, open_store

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

if not TYPE_CHECKING:  # A type checker would take any misspelt name for one of these.

    def __getattr__(name: str) -> Any:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"{__name__}.{module}"), name)
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")

    def __dir__() -> list[str]:
        return list(__all__)
