"""Checks of what an estimator is given."""

import numbers
import os
from collections.abc import Collection
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.store import Store

MATRIX = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}

_RANGES = {
    "at least 0 and finite": lambda values: (values >= 0) & np.isfinite(values),
    "above 0": lambda values: values > 0,
    "from 0 to 1": lambda values: (values >= 0) & (values <= 1),
    "above 0 and at most 1": lambda values: (values > 0) & (values <= 1),
}


def is_store(X: Any) -> bool:
    return isinstance(X, Store | str | os.PathLike)


def is_count(given: Any) -> bool:
    return isinstance(given, numbers.Integral) and int(given) > 0


def checked_numbers(name: str, given: Any, expected: str) -> Array:
    """Return a parameter's value or values as a vector, if they are in a range of `_RANGES`."""
    values = np.array(given, ndmin=1)
    is_vector = values.dtype.kind in "iuf" and values.size and values.ndim == 1
    if not (is_vector and _RANGES[expected](values).all()):
        raise OptionError(f"{name} must be {expected}, not {given!r}")
    return values.astype(np.float64)


def checked_number(name: str, given: Any, expected: str) -> float:
    if len(values := checked_numbers(name, given, expected)) > 1:
        raise OptionError(f"{name} must be one number, not {given!r}")
    return float(values[0])


def check_choice(name: str, given: Any, choices: Collection[Any]) -> None:
    if not (isinstance(given, str | bool | None) and given in choices):
        *others, last = map(repr, choices)
        raise OptionError(f"{name} must be {', '.join(others)} or {last}, not {given!r}")


def checked_weights(given: Any, n_rows: int) -> Array | None:
    if given is None:
        return None
    given = np.full(n_rows, given) if isinstance(given, numbers.Real) else given
    weights: Array = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise DataError(f"sample_weight has shape {weights.shape}, but X has {n_rows} rows")
    if weights.min() < 0 or not weights.any():
        raise DataError("sample_weight must not be negative, nor every weight zero")
    return weights
