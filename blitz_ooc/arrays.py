"""Arrays, ids, and the blocks of rows that readers give."""

from dataclasses import dataclass
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
PerOutput: TypeAlias = Any  # A number or, where there are several outputs, a column of them.
Result = TypeVar("Result")


def index_dtype(n_rows: int) -> np.dtype[Any]:
    """Return the type of row indices in memory. Unsigned ones need no wraparound test."""
    return np.dtype(np.uint16 if n_rows <= 2**16 else np.uint32)


def in_any(table: Array) -> Array:
    """Mark the columns that are not 0 in some row."""
    return np.asarray(table.any(axis=0))


def positions_of(ids: Array, wanted: Array) -> tuple[Array, Array]:
    """Return where the ids that two ascending vectors share stand in each of them."""
    if len(ids) == 0:
        return np.empty(0, np.intp), np.empty(0, np.intp)
    first, stop = wanted.searchsorted(ids[0]), wanted.searchsorted(ids[-1], "right")
    places = ids.searchsorted(wanted[first:stop])
    found = np.flatnonzero(ids[places] == wanted[first:stop])
    return places[found], found + first


@dataclass(frozen=True)
class RowBlock:
    """Consecutive rows. Row i has `values[indptr[i]:indptr[i + 1]]` at the same `ids`.

    Ids are uint64 and distinct within a row, in any order. Values are float64, finite and
    non-zero. A row without a label has NaN.
    """

    labels: Array
    indptr: Array
    ids: Array
    values: Array
