"""The options of every command that reads data."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from blitz_ooc.declaration import Options, Pairs, option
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
        heading="Resources",
    )
    threads: int | None = option(
        None,
        "Threads to use; by default every core, within any CPU quota.",
        at_least=1,
        at_most=1024,
    )
    scratch: Path | None = option(
        None, "Folder for working files; by default beside the output.", metavar="DIR"
    )


@dataclass(frozen=True, kw_only=True)
class ClusterOptions(Resources):
    """Where a command may send its work."""

    exclusive: ClassVar[Pairs] = (("workers", "scheduler"),)

    workers: int | None = option(
        None,
        "Work on a local Dask cluster of this many processes.",
        at_least=1,
        heading="Resources",
    )
    scheduler: str | None = option(
        None, "Work on the Dask cluster at this address.", metavar="ADDRESS"
    )

    def cluster_flag(self, client: Any) -> str | None:
        """Return what asks for a cluster, as its user knows it, if anything does."""
        flag = "--workers" if self.workers else None if self.scheduler is None else "--scheduler"
        if flag and client is not None:
            raise OptionError(f"give either a client or {flag}, not both")
        return flag if client is None else "a Dask client"
