"""The files that a folder stands for, as Spark, Dask and their kin write them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

from blitz_ooc.errors import DataError
from blitz_ooc.readers.tokens import listed, shown
from blitz_ooc.runtime.log import log

_MARKER = re.compile(r"[._].*|.*(\.crc|_\$folder\$)", re.DOTALL)
_PARTITION = re.compile(r"([^=.][^=]*)=.*")
# The first of these that any name matches picks the files.
_PARTS = (re.compile(r"part[-.].*"), re.compile(r".*\.(parquet|parq|pq)|\d+\.part", re.IGNORECASE))


def files_of(path: str | os.PathLike[str]) -> list[str | os.PathLike[str]]:
    """Return the path itself or, for a folder, its parts in the order of their numbers."""
    if os.fspath(path) == "-" or not os.path.isdir(path):
        return [path]
    names = sorted(os.listdir(path), key=_by_number)
    for name in names:
        if (partition := _PARTITION.fullmatch(name)) and os.path.isdir(Path(path, name)):
            raise DataError(
                f"{path}: the folder is partitioned by {shown(partition[1])}, and a column that "
                "is only in the names of folders cannot be read; write the table unpartitioned"
            )
    names = [name for name in names if not _MARKER.fullmatch(name)]
    for pattern in _PARTS:
        if parts := [name for name in names if pattern.fullmatch(name)]:
            if others := [name for name in names if not pattern.fullmatch(name)]:
                log.warning("%s: only its parts are read, not %s", path, listed(others))
            return [Path(path, name) for name in parts]
    raise DataError(
        f"{path}: the folder has no part-* or Parquet files, so no rows; name the files to read"
    )


def partition_keys(files: Iterable[str]) -> list[str]:
    """Return the keys of those folders named `key=value` in which the files differ."""
    values: dict[str, set[str]] = {}
    for file in files:
        for partition in filter(None, map(_PARTITION.fullmatch, Path(file).parent.parts)):
            values.setdefault(partition[1], set()).add(partition[0])
    return [key for key, found in values.items() if len(found) > 1]


def _by_number(name: str) -> tuple[str, str]:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name
