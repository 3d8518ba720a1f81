"""Several requests in one pass."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.chain import TileLosses
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.methods.tall.sums.request import Request
from blitz_ooc.rows.tiled.sums import Parcel, Site, Sum, TileRows


@dataclass(frozen=True)
class Requests:
    """Starts their sums."""

    each: Sequence[Request]

    def __call__(self, site: Site) -> "BatchSums":
        return BatchSums([PassSums(request, site) for request in self.each])

    def __reduce__(self) -> tuple[type["Requests"], tuple[list[Request]]]:
        return Requests, ([replace(each, chain=each.chain.unpenalised) for each in self.each],)


class BatchSums(Sum):
    """Requests of the same chain share each tile's loss."""

    def __init__(self, each: list[PassSums]) -> None:
        self.each = each
        self._by_chain = sorted(each, key=lambda sums: id(sums.request.chain))

    def add(self, tile: TileRows) -> None:
        with np.errstate(over="ignore", invalid="ignore"):  # A wild model is simply not taken.
            wanted = (each for each in self._by_chain if tile.number % each.request.stride == 0)
            for chain, results in itertools.groupby(wanted, lambda each: each.request.chain):
                losses = TileLosses(chain, tile.vectors)
                for sums in results:
                    sums.add(tile, losses)

    def arrays(self) -> list[Array]:
        return [array for sums in self.each for array in sums.arrays()]

    def parcels(self) -> list[Parcel]:
        def addressed(number: int, parcel: Parcel) -> tuple[int, Any]:
            return number, parcel.load()

        return [
            parcel._replace(load=partial(addressed, number, parcel))
            for number, sums in enumerate(self.each)
            for parcel in sums.parcels()
        ]

    def unpack(self, content: tuple[int, Any]) -> None:
        self.each[content[0]].unpack(content[1])

    def take_parcels(self, other: Self) -> None:
        for own, theirs in zip(self.each, other.each, strict=True):
            own.take_parcels(theirs)

    def prepare_to_send(self, known: Any) -> None:
        for sums in self.each:
            sums.prepare_to_send(known)
