"""What passes between the reader of each format and those who want its rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

from blitz_ooc.arrays import RowBlock
from blitz_ooc.errors import DataError
from blitz_ooc.readers.buffers import BatchLimits, BufferRing, Needs
from blitz_ooc.traits import Traits

REPORTED_ROWS = 10  # Skipped rows beyond these are only counted.


@dataclass
class BadRows:
    """The rows of one block that cannot be read. Unless they are skipped, the first is fatal."""

    skip: bool
    positions: list[int] = field(default_factory=list)  # Among the block's rows, good and bad.
    messages: list[str] = field(default_factory=list)

    def add(self, position: int, message: str) -> None:
        if not self.skip:
            raise DataError(message)
        self.positions.append(position)
        if len(self.messages) < REPORTED_ROWS:
            self.messages.append(message)


@dataclass(frozen=True)
class Batch:
    """A block of rows with such weights, offsets and events as it has."""

    block: RowBlock
    traits: Traits
    fits_float32: bool  # Each value is a float32, or is what its float32 prints as.
    bad: BadRows  # Those that were skipped.
    kept: dict[str, list[str]] = field(default_factory=dict)  # The cells that `--keep` names.


# The part of reading a block that can run on any thread.
BatchJob: TypeAlias = Callable[[], Batch]


class Reader(Protocol):
    """One input, in one format."""

    needs: Needs

    def jobs(self, limits: BatchLimits, buffers: BufferRing) -> Iterator[Any]:
        """Yield a job for each block, in order, drawing at most one set of buffers for each.

        A table's are `CellsJob`s, and others are `BatchJob`s. After a None, the reader is not asked
        for more until every earlier block is consumed.
        """
