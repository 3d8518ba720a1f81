"""The options of every command that reads data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from blitz_ooc.declaration import Options, option
from blitz_ooc.errors import OptionError
from blitz_ooc.runtime.memory import parse_size


def _as_size(value: Any) -> str | int:
    try:
        size = parse_size(value)
    except (OptionError, OverflowError):
        raise TypeError("a size such as 512MB, 1.5GB or 1GiB") from None
    return value if isinstance(value, str) else size


@dataclass(frozen=True, kw_only=True)
class Resources(Options):
    """What a command that reads data may use."""

    mem: str | int | None = option(
        None,
        "Peak memory, such as 1GB; by default half of what is free.",
        metavar="SIZE",
        check=_as_size,
    )
    threads: int | None = option(
        None, "Threads to use; by default every core.", at_least=1, at_most=1024
    )
    scratch: Path | None = option(
        None, "Folder for working files; by default beside the output.", metavar="DIR"
    )
