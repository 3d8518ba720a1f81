"""The files that a folder stands for, as Spark, Dask, Hive and their kin write them."""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias
from urllib.parse import unquote

from blitz_ooc.errors import DataError
from blitz_ooc.readers.tokens import listed
from blitz_ooc.runtime.log import log

_MARKER = re.compile(r"[._].*|.*(\.crc|_\$folder\$)", re.DOTALL)
_PARTITION = re.compile(r"([^=.][^=]*)=(.*)", re.DOTALL)
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
# The first of these that any name matches picks the files.
_PARTS = (re.compile(r"part[-.].*"), re.compile(r".*\.(parquet|parq|pq)|\d+\.part", re.IGNORECASE))

Keys: TypeAlias = dict[str, str]  # The columns that folders named `key=value` stand for.
InputFile: TypeAlias = tuple[str | os.PathLike[str], Keys]


def files_of(path: str | os.PathLike[str]) -> list[InputFile]:
    """Return the path itself or, for a folder, its parts in the order of their numbers."""
    if os.fspath(path) == "-" or not os.path.isdir(path):
        return [(path, {})]
    if not (files := list(_parts(Path(path), {}))):
        raise DataError(
            f"{path}: the folder has no part-* or Parquet files, so no rows; name the files to read"
        )
    for file, keys in files:
        if keys.keys() != files[0][1].keys():
            raise DataError(
                f"{path}: {file} is partitioned by {listed(list(keys)) or 'nothing'}, but "
                f"{files[0][0]} by {listed(list(files[0][1])) or 'nothing'}; move one of them away"
            )
    return [*files]


def keys_above(file: str) -> Keys:
    """Return the keys of all the folders in a file's path."""
    return dict(filter(None, map(_key_of, Path(file).parent.parts)))


def differing_keys(files: Iterable[str]) -> list[str]:
    """Return the keys in whose values the files differ."""
    values: dict[str, set[str]] = {}
    for file in files:
        for key, value in keys_above(file).items():
            values.setdefault(key, set()).add(value)
    return [key for key, found in values.items() if len(found) > 1]


def _parts(folder: Path, keys: Keys) -> Iterator[tuple[Path, Keys]]:
    names = []
    for name in sorted(os.listdir(folder), key=_by_number):
        if (key := _key_of(name)) and (folder / name).is_dir():
            yield from _parts(folder / name, keys | dict([key]))
        elif not _MARKER.fullmatch(name):
            names.append(name)
    patterns = (pattern for pattern in _PARTS if any(map(pattern.fullmatch, names)))
    pattern = next(patterns, None)
    # Hive and DuckDB have other names for the files of a partition.
    parts = [n for n in names if (pattern.fullmatch(n) if pattern else _key_of(folder.name))]
    if others := [name for name in names if name not in parts]:
        log.warning("%s: only its parts are read, not %s", folder, listed(others))
    yield from ((folder / name, keys) for name in parts)


def _key_of(name: str) -> tuple[str, str] | None:
    match = _PARTITION.fullmatch(name)
    return match and (unquote(match[1]).strip(), "" if match[2] == _NULL_KEY else unquote(match[2]))


def _by_number(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name
