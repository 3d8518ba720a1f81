"""The memory that pyarrow takes for a column of a Parquet file, from the headers of its pages.

pyarrow unpacks a whole page at a time. Writers make pages of a few kilobytes or of a whole
column, and the footer does not say which.
"""

import os
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

_SMALL_BYTES = 2**16  # Less is not worth a read.
_HEADER_BYTES = 1024  # Those of a numeric column are under 200.
_TEXT_HEADER_BYTES = 2**15  # With the least and the greatest text, twice over.
_POINTER_BYTES = 16  # To each value in a dictionary of decimals.
_UNPACKED_SIZE, _PACKED_SIZE, _DICTIONARY, _N_VALUES = 2, 3, 7, 1  # Fields, in parquet.thrift.
_TRUE, _FALSE, _INT16, _INT32, _INT64, _BINARY, _STRUCT = 1, 2, 4, 5, 6, 8, 12  # Thrift's types.


def open_bytes(descriptor: int, chunk: Any) -> int:
    """Return the most that is in memory while one column of one row group is read."""
    worst: int = chunk.total_compressed_size + 2 * chunk.total_uncompressed_size
    if worst < _SMALL_BYTES:
        return worst
    dictionary = unpacked = packed = pages = 0
    try:
        for header in _headers(descriptor, chunk):
            unpacked = max(unpacked, header[_UNPACKED_SIZE])
            packed, pages = max(packed, header[_PACKED_SIZE]), pages + 1
            if _DICTIONARY in header:
                dictionary = header[_UNPACKED_SIZE]
                if chunk.physical_type.endswith("BYTE_ARRAY"):
                    dictionary += _POINTER_BYTES * header[_DICTIONARY][_N_VALUES]
    except (LookupError, TypeError, ValueError, RecursionError):
        return worst  # It is left to pyarrow to name any damage.
    # Even a page that is not packed is let go only when the next has been read.
    is_one_plain_page = pages == 1 and chunk.compression == "UNCOMPRESSED"
    return dictionary + unpacked + (0 if is_one_plain_page else packed)


def value_bytes(descriptor: int, chunk: Any) -> float:
    """Return about how long a text of the column is, or 0 if it has none."""
    if chunk.physical_type != "BYTE_ARRAY":
        return 0
    size: float = chunk.total_uncompressed_size / max(chunk.num_values, 1)
    with suppress(LookupError, TypeError, ValueError, RecursionError, ZeroDivisionError):
        header = next(_headers(descriptor, chunk), {})
        size = max(size, header[_UNPACKED_SIZE] / header[_DICTIONARY][_N_VALUES])
    return size


def _headers(descriptor: int, chunk: Any) -> Iterator[dict[int, Any]]:
    at = chunk.data_page_offset
    if 0 < (chunk.dictionary_page_offset or 0) < at:
        at = chunk.dictionary_page_offset
    stop = at + chunk.total_compressed_size
    size = _TEXT_HEADER_BYTES if chunk.physical_type == "BYTE_ARRAY" else _HEADER_BYTES
    while at < stop:
        header, length = _struct(os.pread(descriptor, size, at), 0)
        at += length + header[_PACKED_SIZE]
        if header[_PACKED_SIZE] < 0 or at > stop:
            raise ValueError("a page lies outside its column")
        yield header


def _struct(data: bytes, at: int) -> tuple[dict[int, Any], int]:
    """Return the integers and structs of a struct in Thrift's compact protocol, and its end."""
    fields: dict[int, Any] = {}
    number = 0
    while data[at]:
        (step, kind), at = divmod(data[at], 16), at + 1
        number, at = (number + step, at) if step else _signed(data, at)
        if kind in (_INT16, _INT32, _INT64):
            fields[number], at = _signed(data, at)
        elif kind == _STRUCT:
            fields[number], at = _struct(data, at)
        elif kind == _BINARY:
            length, at = _unsigned(data, at)
            at += length
        elif kind not in (_TRUE, _FALSE):
            raise ValueError("no page header has this type")
    return fields, at + 1


def _signed(data: bytes, at: int) -> tuple[int, int]:
    zigzag, at = _unsigned(data, at)
    return (zigzag >> 1) ^ -(zigzag & 1), at


def _unsigned(data: bytes, at: int) -> tuple[int, int]:
    value = shift = 0
    while data[at] & 128:
        value, shift, at = value | (data[at] & 127) << shift, shift + 7, at + 1
    return value | data[at] << shift, at + 1
