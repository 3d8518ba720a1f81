"""Collective operations, built on one: a round, in which each worker writes to every other."""

import math
from collections.abc import Callable, Sequence
from typing import Protocol, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import ClusterError

Message: TypeAlias = tuple[bool, bytes]  # Whether the sender is out of time, and the payload.
# Joins arrays of records, each by ascending `id`, into one.
Join: TypeAlias = Callable[[Sequence[Array]], Array]

_ONE_ROUND_BYTES = 2**16  # Sending this much costs less than waiting for a second round.
_PIECE_BYTES = 2**20
BUFFER_BYTES = 10 * _PIECE_BYTES  # A piece's copies, in two rounds, on the way out and in.


class BrokenLink(ClusterError):
    """Another worker is gone, or has given up."""


class OutOfStep(ClusterError):
    """Workers have come to different results from the same sums."""

    def __init__(
        self,
        message: str = "the workers round differently, so they cannot stay in step; give them "
        "the same kind of processor, the same libraries and the same number of BLAS threads",
    ) -> None:
        super().__init__(message)


class Links(Protocol):
    """Ordered channels to and from each other worker, by rank."""

    def send(self, messages: dict[int, Message]) -> None:
        """Start to send, without waiting."""

    def receive(self, rank: int) -> Message:
        """Wait for the next message from a worker, or raise `BrokenLink`."""


class Peers:
    """One worker's view of all `size` of them. They must all make the same calls, in order.

    Results are combined by ascending rank, so they are the same everywhere and on every run.
    `late` says whether any worker was out of time at the last round.
    """

    def __init__(self, links: Links, rank: int, size: int, is_late: Callable[[], bool]) -> None:
        self._links, self._is_late = links, is_late
        self.rank, self.size = rank, size
        self.rounds, self.bytes_sent, self.late = 0, 0, False

    def reduce(self, values: Array, operation: np.ufunc = np.add) -> Array:
        """Return the sum of every worker's `values`, or another such fold, as a new array."""
        flat, length = values.ravel(), _PIECE_BYTES // values.itemsize
        if len(flat) <= length:
            return self._reduce_piece(flat, operation).reshape(values.shape)
        result = np.empty_like(flat)
        for start in range(0, len(flat), length):
            piece = slice(start, start + length)
            result[piece] = self._reduce_piece(flat[piece], operation)
        return result.reshape(values.shape)

    def merge(self, records: Array, join: Join, most: int) -> Array:
        """Return the join of every worker's records, of which the result has at most `most`.

        If they are many, each worker joins one range of ids, as in a sort by regular sampling.
        """
        if self._takes_one_round(most * records.itemsize):
            return join(self.gather(records))
        ids = records["id"]
        samples = np.sort(np.concatenate(self.gather(ids[:: math.ceil(most / self.size / 4)])))
        if not len(samples):
            return records
        borders = samples[np.arange(1, self.size) * len(samples) // self.size]
        parts = np.split(records, ids.searchsorted(borders))
        return np.concatenate(self.gather(join(self.exchange(parts))))

    def gather(self, vector: Array) -> list[Array]:
        """Return every worker's vector."""
        return self._round(vector, [vector.tobytes()] * self.size if self.size > 1 else [])

    def exchange(self, parts: Sequence[Array]) -> list[Array]:
        """Send part k to worker k, and return the part that each has for this one."""
        return self._round(parts[self.rank], [part.tobytes() for part in parts])

    def _reduce_piece(self, piece: Array, operation: np.ufunc) -> Array:
        if self._takes_one_round(piece.nbytes):
            return _fold(operation, self.gather(piece))
        own = _fold(operation, self.exchange(np.array_split(piece, self.size)))
        return np.concatenate(self.gather(own))

    def _takes_one_round(self, size: int) -> bool:
        """Whether sending all to everyone costs little more than splitting the work."""
        return (self.size - 2) * size <= _ONE_ROUND_BYTES

    def _round(self, own: Array, payloads: Sequence[bytes]) -> list[Array]:
        self.rounds += 1
        self.late = self._is_late()
        others = [rank for rank in range(self.size) if rank != self.rank]
        self._links.send({rank: (self.late, payloads[rank]) for rank in others})
        parts = [own] * self.size
        for rank in others:
            self.bytes_sent += len(payloads[rank])
            late, payload = self._links.receive(rank)
            if len(payload) % own.itemsize:
                raise OutOfStep
            self.late |= late
            parts[rank] = np.frombuffer(payload, own.dtype)
        return parts


def _fold(operation: np.ufunc, parts: Sequence[Array]) -> Array:
    if any(len(part) != len(parts[0]) for part in parts):
        raise OutOfStep
    result = parts[0].copy()
    for part in parts[1:]:
        operation(result, part, out=result)
    return result
