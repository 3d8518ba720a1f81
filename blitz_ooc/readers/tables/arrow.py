"""Arrow's arrays as cells, from their buffers: `to_numpy` would import pandas."""

import sys
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError
from blitz_ooc.readers.cells.block import TRUTH, ColumnCells, Typed, Vectors, integers, times
from blitz_ooc.readers.cells.texts import Texts
from blitz_ooc.readers.tables.objects import SPARK_FIELDS, object_cells
from blitz_ooc.readers.tokens import shown


def check_type(kind: Any, name: str, place: str) -> None:
    """Refuse a column whose cells have several parts, unless they make a vector."""
    kind, types = getattr(kind, "storage_type", kind), sys.modules["pyarrow"].types
    is_list = types.is_nested(kind) and hasattr(kind, "value_type")
    if types.is_nested(kind) and not (_is_spark(kind) or (is_list and _is_number(kind.value_type))):
        raise DataError(
            f"{place}: column {shown(name)} has the type {shown(str(kind))}, which is no number, "
            "text, time or vector; flatten it, or name it in --ignore"
        )


def arrow_cells(array: Any) -> ColumnCells:
    """Return the cells of an array, whose type has passed `check_type`."""
    arrow = sys.modules["pyarrow"]
    array = array.combine_chunks() if isinstance(array, arrow.ChunkedArray) else array
    kind, types = array.type, arrow.types
    if types.is_dictionary(kind):
        return arrow_cells(array.dictionary_decode())
    if hasattr(kind, "storage_type"):
        return object_cells(array.to_pylist())
    if types.is_integer(kind):
        return integers(_integers(array), _is_null(array))
    if _is_number(kind):
        return Typed(_floats(array), TRUTH) if types.is_boolean(kind) else Typed(_floats(array))
    if types.is_date(kind) or types.is_timestamp(kind) or types.is_duration(kind):
        unit = getattr(kind, "unit", "D" if types.is_date32(kind) else "ms")
        counts = np.where(
            _is_null(array), np.iinfo(np.int64).min, _integers(array).astype(np.int64)
        )
        return times(counts.view(f"{'m' if types.is_duration(kind) else 'M'}8[{unit}]"))
    if kind in (arrow.string(), arrow.binary(), arrow.large_string(), arrow.large_binary()):
        width = 4 if kind in (arrow.string(), arrow.binary()) else 8
        ends = _buffer(array, 1, f"i{width}", len(array) + 1)
        texts = Texts.packed(array.buffers()[2] or b"", ends)
        texts.spans[_is_null(array)] = 0
        return texts
    if _is_spark(kind):
        return _spark_vectors(array)
    if types.is_nested(kind):
        return Vectors.of(_lengths(array), None, _floats(array.flatten()), _is_null(array))
    return object_cells(array.to_pylist())


def _is_number(kind: Any) -> bool:
    types = sys.modules["pyarrow"].types
    tests = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal, types.is_null
    return any(test(kind) for test in tests)


def _is_spark(kind: Any) -> bool:
    is_struct = sys.modules["pyarrow"].types.is_struct(kind)
    return bool(is_struct) and tuple(field.name for field in kind) == SPARK_FIELDS


def _buffer(array: Any, number: int, dtype: str, count: int) -> Array:
    if array.buffers()[number] is None or not len(array):
        return np.zeros(count, dtype)
    return np.frombuffer(array.buffers()[number], dtype, array.offset + count)[array.offset :]


def _bits(array: Any, number: int) -> Array:
    first, stop = array.offset, array.offset + len(array)
    packed = np.frombuffer(array.buffers()[number], np.uint8)[first // 8 : -(-stop // 8)]
    return np.unpackbits(packed, bitorder="little")[first % 8 :][: len(array)].view(bool)


def _is_null(array: Any) -> Array:
    if array.null_count in (0, len(array)):
        return np.full(len(array), array.null_count > 0)
    return ~_bits(array, 0)


def _integers(array: Any) -> Array:
    is_unsigned = sys.modules["pyarrow"].types.is_unsigned_integer(array.type)
    return _buffer(array, 1, f"{'u' if is_unsigned else 'i'}{array.type.byte_width}", len(array))


def _floats(array: Any) -> Array:
    """Return numbers of any type, with NaN for a null."""
    kind, types = array.type, sys.modules["pyarrow"].types
    if types.is_decimal(kind) or types.is_null(kind) or not len(array):
        return np.array(array.to_pylist(), np.float64)
    if types.is_floating(kind):
        values = _buffer(array, 1, f"f{kind.byte_width}", len(array))
    else:
        values = _bits(array, 1) if types.is_boolean(kind) else _integers(array)
    return np.where(_is_null(array), np.nan, values.astype(np.float64))


def _lengths(lists: Any) -> Array:
    """Return how many items of `lists.flatten()` each list has."""
    return np.nan_to_num(_floats(lists.value_lengths())).astype(np.int64)


def _spark_vectors(array: Any) -> Vectors:
    """A dense vector has no indices. A sparse one has one for each value."""
    _, _, indices, values = array.flatten()
    lengths, given = _lengths(values), _lengths(indices)
    return Vectors.of_spark(
        lengths, given, _floats(indices.flatten()), _floats(values.flatten()), _is_null(array)
    )
