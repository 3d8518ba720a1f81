"""Adding up the workers' sums, in an order that depends on no timing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.cluster import Cluster, Task
from blitz_ooc.rows.tiled.sums import Sum

_ROOTS = 2  # The sums that a tree leaves for the client to add, one after the other.
_IN_A_TREE = 5  # The sums on a worker that adds two: those, its own, the result and that packed.
_LOAD_BYTES = 2**23  # Of parcels that travel together.
_SPARSE_SHARE = 0.4  # With more of its entries, an array is better sent whole.


class _Packed(NamedTuple):
    """A flat array; if it is mostly zeros, only the `values` at some `places`."""

    size: int
    values: Array
    places: Array | None = None

    @classmethod
    def of(cls, array: Array) -> Self:
        flat = array.reshape(-1)
        if np.count_nonzero(is_filled := flat != 0) >= _SPARSE_SHARE * len(flat):
            return cls(len(flat), flat)
        places = np.flatnonzero(is_filled)
        return cls(len(flat), flat[places], places.astype(np.min_scalar_type(len(flat))))

    def add_to(self, array: Array) -> Array:
        array.reshape(-1)[slice(None) if self.places is None else self.places] += self.values
        return array


@dataclass(frozen=True)
class Subtotal:
    """One worker's sum, which stays there until its parcels have been fetched."""

    arrays: list[_Packed]
    loads: list[Callable[[], list[Any]]]
    parcel_bytes: int

    @classmethod
    def of(cls, total: Sum) -> Self:
        parcels = total.parcels()
        numbers = iter(np.cumsum([parcel.size for parcel in parcels]) // _LOAD_BYTES)
        groups = groupby((parcel.load for parcel in parcels), lambda _: next(numbers))
        loads = [partial(_loaded, list(group)) for _, group in groups]
        return cls(
            list(map(_Packed.of, total.arrays())), [*loads], sum(each.size for each in parcels)
        )

    def __reduce__(self) -> tuple[type["Subtotal"], tuple[Any, ...]]:
        """A file cannot follow it to another worker."""
        return Subtotal, (
            self.arrays,
            [partial(list, load()) for load in self.loads],
            self.parcel_bytes,
        )

    def send_sizes(self) -> tuple[int, int]:
        return len(self.loads), self.parcel_bytes

    def send_sums(self) -> list[_Packed]:
        return self.arrays

    def send_parcels(self, number: int) -> list[Any]:
        return self.loads[number]()


def reduce_into(
    total: Sum, cluster: Cluster, seats: Sequence[str], subtotals: Sequence[Task], memory: int
) -> None:
    """Add the subtotal of each seat to `total`: in pairs, if a worker's `memory` allows it.

    Setting that memory aside would shrink the working set, which costs more than a tree saves.
    """
    places = list(zip(seats, subtotals, strict=True))
    sizes = [cluster.submit(seat, Subtotal.send_sizes, task) for seat, task in places]
    level = [(seat, cluster.submit(seat, Subtotal.send_sums, task)) for seat, task in places]
    n_loads, parcel_bytes = zip(*map(cluster.result, sizes), strict=True)
    needed = max(parcel_bytes) + _IN_A_TREE * sum(array.nbytes for array in total.arrays())
    while len(level) > _ROOTS and needed <= memory:
        pairs = zip(level[::2], level[1::2], strict=False)
        joined = [(seat, cluster.submit(seat, _add, a, b)) for (seat, a), (_, b) in pairs]
        level = joined + level[2 * len(joined) :]
    cluster.rounds += len(level) < len(places)
    while level:
        _take(cluster.result(level.pop(0)[1]), total)
    cluster.rounds += any(n_loads)
    for number in range(max(n_loads)):  # One at a time from each, or Dask might move the rest.
        work = partial(Subtotal.send_parcels, number=number)
        owing = (place for place, count in zip(places, n_loads, strict=True) if number < count)
        for task in [cluster.submit(seat, work, subtotal) for seat, subtotal in owing]:
            for content in cluster.result(task):
                total.unpack(content)


def _take(parts: list[_Packed], total: Sum) -> None:
    for array, part in zip(total.arrays(), parts, strict=True):
        part.add_to(array)


def _add(first: list[_Packed], second: list[_Packed]) -> list[_Packed]:
    pairs = zip(first, second, strict=True)
    return [_Packed.of(b.add_to(a.add_to(np.zeros(a.size)))) for a, b in pairs]


def _loaded(loads: Sequence[Callable[[], Any]]) -> list[Any]:
    return [load() for load in loads]
