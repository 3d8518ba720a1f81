"""Checks of what an estimator is given."""

import numbers
import os
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError, OptionError
from blitz_ooc.store import Store

MATRIX = {"accept_sparse": ("csc", "csr"), "dtype": (np.float64, np.float32)}


def is_store(X: Any) -> bool:
    return isinstance(X, Store | str | os.PathLike)


def above_zero(name: str, given: Any) -> Array:
    """Return a parameter's value or values as floats."""
    values = np.asarray(given)
    are_numbers = values.dtype.kind in "iuf" and values.size
    if not (are_numbers and np.all(values > 0) and np.isfinite(values).all()):
        raise OptionError(f"{name} must be above 0 and finite, not {given!r}")
    return values.astype(np.float64)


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


def fold_of_row(splitter: Any, labels: Array) -> Array:
    """Return the fold that holds each row out. Folds share passes, so they must be a partition."""
    n_rows = len(labels)
    folds, is_partition = np.full(n_rows, -1), True
    for fold, (kept, held_out) in enumerate(splitter.split(np.empty((n_rows, 0)), labels)):
        is_partition &= bool(np.all(folds[held_out] < 0))
        folds[held_out] = fold
        is_partition &= len(kept) + len(held_out) == n_rows and not np.any(folds[kept] == fold)
    if not is_partition or folds.min() < 0:
        raise OptionError(
            "cv must hold each row out exactly once and train on all the others, as KFold does; "
            "for other splits, use GridSearchCV"
        )
    return folds
