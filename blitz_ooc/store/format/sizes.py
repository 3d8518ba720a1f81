"""The lengths of chunks, shards, blocks and runs. None of them is part of the format."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass(frozen=True)
class Sizes:
    """Lengths in non-zeros, all powers of two. Vectors over columns take a fraction of them."""

    least_chunk: int = 2**12  # Small segments are read many at a time, so in short stretches.
    chunk: int = 2**16  # Stays in a core's cache from its checksum to its decoding.
    shard: int = 2**20
    block: int = 2**20
    run: int = 2**24
    fan_in: int = 1024  # The most runs that one merge reads.


current = Sizes()


@contextmanager
def tiny() -> Iterator[None]:
    """Give small data many chunks, shards, blocks and runs. For tests."""
    global current
    before = current
    current = Sizes(least_chunk=2**8, chunk=2**8, shard=2**11, block=2**10, run=2**12, fan_in=8)
    try:
        yield
    finally:
        current = before


def round_up(length: int) -> int:
    """Return the least power of two that is at least `length`."""
    return 1 << max(length - 1, 0).bit_length()
