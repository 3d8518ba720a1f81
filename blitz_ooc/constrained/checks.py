"""Users' numbers, as arrays of the right shape or as a named error."""

from typing import Any

import numpy as np
from scipy import sparse

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError


def as_array(name: str, values: Any, ndim: int | None = None) -> Array:
    """Return `values` as finite floats."""
    try:
        array: Array = np.asarray(values).astype(float, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise DataError(f"{name} must be an array of real numbers") from None
    if ndim is not None and array.ndim != ndim:
        raise DataError(f"{name} must be a {ndim}-d array, not one of shape {array.shape}")
    if not np.isfinite(array).all():
        raise DataError(f"{name} must be finite")
    return array


def as_shape(name: str, values: Any, *shape: int) -> Array:
    """Return `values` as finite floats of exactly this shape."""
    array = as_array(name, values)
    if array.shape != shape:
        raise DataError(f"{name} must have shape {shape}, not {array.shape}")
    return array


def for_each(name: str, values: Any, count: int) -> Array:
    """Return one number for each of `count` terms. A scalar serves them all."""
    array = as_array(name, values)
    return np.full(count, array) if array.ndim == 0 else as_shape(name, array, count)


def as_matrix(name: str, values: Any) -> Any:
    """Return a finite matrix: dense, or sparse by rows."""
    if not sparse.issparse(values):
        return as_array(name, values, 2)
    as_array(name, (matrix := sparse.csr_array(values)).data)
    return matrix.astype(float, copy=False)
