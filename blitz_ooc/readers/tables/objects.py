"""NumPy's arrays and Python's objects as cells, spelled as a text table would have them."""

import datetime
from collections.abc import Sequence
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.readers.cells.block import (
    NUMBER,
    TRUTH,
    ColumnCells,
    Typed,
    Vectors,
    integers,
    spelled,
    times,
)
from blitz_ooc.readers.cells.texts import Texts

SPARK_FIELDS = ("type", "size", "indices", "values")
_NULLS = ("NoneType", "NAType", "NaTType")  # Python's, and pandas' own.


def array_cells(array: Array) -> ColumnCells:
    """Raise `ValueError` for cells that are no numbers, texts, times or vectors."""
    if array.dtype.kind in "iu":
        return integers(array)
    if array.dtype.kind in "fb":
        return Typed(array.astype(np.float64), TRUTH if array.dtype.kind == "b" else NUMBER)
    return times(array) if array.dtype.kind in "Mm" else object_cells(array.tolist())


def object_cells(cells: Sequence[Any]) -> ColumnCells:
    """As `array_cells`."""
    kinds = set(map(type, cells))
    if any(issubclass(kind, list | tuple | dict | np.ndarray) for kind in kinds):
        return _vectors(cells)
    if any(issubclass(kind, complex | np.complexfloating) for kind in kinds):
        raise ValueError("it holds complex numbers")
    return Texts.of(cells if kinds <= {str} else map(as_cell, cells))


def as_cell(cell: Any) -> str | bytes:
    """Return an object as a text table would have it."""
    if isinstance(cell, str | bytes):
        return cell
    if type(cell).__name__ in _NULLS:
        return ""
    if isinstance(cell, bool | np.bool_):
        return spelled(float(cell), TRUTH)
    if isinstance(cell, float | np.floating):
        return spelled(float(cell), NUMBER, is_exact=True)
    if isinstance(cell, datetime.timedelta):
        return repr(cell / datetime.timedelta(days=1))
    return str(cell)


def _vectors(cells: Sequence[Any]) -> Vectors:
    is_null = np.array([not hasattr(cell, "__len__") and not as_cell(cell) for cell in cells])
    values, indices = [], []
    try:
        for cell, is_absent in zip(cells, is_null, strict=True):
            is_spark = isinstance(cell, dict) and tuple(cell) == SPARK_FIELDS
            own = cell["indices"] if is_spark else None
            values.append(
                np.array(() if is_absent else cell["values"] if is_spark else cell, float)
            )
            indices.append(np.array(() if own is None else own, float))
        lengths, given = (np.array([len(part) for part in each]) for each in (values, indices))
        flat = (np.concatenate([np.empty(0), *each]) for each in (indices, values))
        return Vectors.of_spark(lengths, given, next(flat), next(flat), is_null)
    except (TypeError, ValueError):
        raise ValueError("its cells have parts, but are not all vectors of numbers") from None
