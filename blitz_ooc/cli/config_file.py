"""Reading a TOML file as editors really save it."""

import json
import re
import tomllib
from pathlib import Path
from typing import Any

from blitz_ooc.errors import OptionError

_LARGEST_BYTES = 2**20


def read_toml(path: Path) -> dict[str, Any]:
    """Return the tables of a file in UTF-8, or in UTF-16 or UTF-32 with a byte-order mark."""
    try:
        with open(path, "rb") as file:
            raw = file.read(_LARGEST_BYTES + 1)
    except OSError as error:
        raise OptionError(f"cannot read the config file {path}: {error.strerror}") from None
    if len(raw) > _LARGEST_BYTES:
        raise OptionError(f"{path} is too large to be a config file; give a TOML file")
    lines = re.split(r"\r\n|\r|\n", _decoded(raw, path))
    try:
        return tomllib.loads("\n".join(lines))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        number = int(place[1]) if place else len(lines)
        raise OptionError(
            f"{path}, line {number}: {lines[number - 1][:60]!r} is not valid TOML "
            f"({str(error).partition(' (at ')[0].lower()}); put text in straight quotes, as in "
            'mem = "1GB", and write numbers with a decimal point'
        ) from None


def _decoded(raw: bytes, path: Path) -> str:
    marked = json.detect_encoding(raw)  # Without a byte-order mark, it would name an order.
    encoding = marked if marked in ("utf-16", "utf-32") else "utf-8"
    try:
        text = raw.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        number = len(raw[: error.start + 1].splitlines())
        raise OptionError(
            f"{path}, line {number}: the encoding is not {encoding.upper()}; save the file as UTF-8"
        ) from None
    if "\0" in text:
        raise OptionError(f"{path} is binary, or UTF-16 with no byte-order mark; save it as UTF-8")
    return text
