"""The checks of the options that describe rows. Each raises a `TypeError` of what it wants."""

import csv
import numbers
import os
from collections.abc import Iterable, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blitz_ooc.declaration import as_path


@dataclass(frozen=True, eq=False)
class InMemory:
    """An array that stands in place of a file. Unlike the array, it has a truth value."""

    values: Any


def as_row_values(value: Any) -> Path | InMemory:
    if isinstance(value, str | os.PathLike):
        return as_path(value)
    if isinstance(value, bytes) or not isinstance(value, Sized | InMemory):
        raise TypeError("a path, or an array with a value for each row")
    return value if isinstance(value, InMemory) else InMemory(value)


def as_name(value: Any) -> str:
    if (
        type(value) is bool
        or not isinstance(value, str | numbers.Integral)
        or not str(value).strip()
    ):
        raise TypeError("the name of a column")
    return str(value)


def _items(value: Any) -> list[Any]:
    """Return a list as it is, or the items between the commas of a text, which may be quoted."""
    if isinstance(value, str):
        return [
            item
            for row in csv.reader(value.splitlines(), skipinitialspace=True)
            for item in row
            if item
        ]
    return list(value) if isinstance(value, Iterable) else [value]


def as_names(value: Any) -> tuple[str, ...] | None:
    try:
        return tuple(map(as_name, _items(value))) or None
    except (TypeError, csv.Error):
        raise TypeError("a list of columns, such as Id,C1..C21") from None


def as_crosses(value: Any) -> tuple[str | tuple[str, str], ...] | None:
    def as_cross(item: Any) -> str | tuple[str, str]:
        if isinstance(item, str) and ":" in item[1:-1]:
            return item
        first, second = [item] if isinstance(item, str) else item
        return as_name(first), as_name(second)

    try:
        return tuple(map(as_cross, _items(value))) or None
    except (TypeError, ValueError, csv.Error):
        raise TypeError("two columns with a colon between, such as job:month") from None


def as_separator(value: Any) -> str:
    text = {"\\t": "\t", "tab": "\t"}.get(value, value) if isinstance(value, str) else ""
    if len(text) != 1 or not text.isascii() or text.isalnum() or text in '"\r\n\0.+-':
        raise TypeError("one ASCII character that is no part of a number, such as ; or tab")
    return str(text)
