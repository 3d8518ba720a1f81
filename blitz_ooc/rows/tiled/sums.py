"""What a pass adds up over tiles: on one thread, on several, or on the workers of a cluster."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeVar

from blitz_ooc.arrays import Array
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.tiled.tile import Tile


class TileRows(NamedTuple):
    """A tile's place among all, its entries up to each shelf, and its rows' vectors."""

    number: int
    shelves: Sequence[Tile]
    vectors: RowVectors


@dataclass(frozen=True)
class Site:
    """The process in which some threads start their sums."""

    threads: int
    folder: Path  # For working files.
    common: dict[Any, Any] = field(default_factory=dict)  # For those threads to fill.


class Parcel(NamedTuple):
    """Something that is gathered from the rows, not added up. It may lie on the disk."""

    size: int
    load: Callable[[], Any]


class Sum(ABC):
    """Starts as zeros. Sums over different tiles add their `arrays`, and join their `parcels`."""

    @abstractmethod
    def add(self, tile: TileRows) -> None:
        """Take in a tile."""

    @abstractmethod
    def arrays(self) -> list[Array]:
        """Return the very arrays that hold the sums."""

    def parcels(self) -> list[Parcel]:
        """Return all else that it holds, in pieces that are small."""
        return []

    def unpack(self, content: Any) -> None:
        """Take in what another's parcel has loaded."""
        raise NotImplementedError

    def merge(self, other: Self) -> None:
        """Take in another thread's sum, which is of no use afterwards."""
        for own, theirs in zip(self.arrays(), other.arrays(), strict=True):
            own += theirs
        self.take_parcels(other)

    def take_parcels(self, other: Self) -> None:
        """Do that for the parcels."""
        for parcel in other.parcels():
            self.unpack(parcel.load())

    def prepare_to_send(self, known: Any) -> None:  # noqa: B027
        """Look over a worker's whole sum, given what the workers were told to remember."""


Total = TypeVar("Total", bound=Sum)
