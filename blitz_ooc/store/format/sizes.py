"""The lengths of chunks, shards, blocks and runs. None of them is part of the format.

They count non-zeros, and are powers of two. Vectors over columns take a fraction of them.
"""

LEAST_CHUNK = 2**12  # Small segments are read many at a time, so in short stretches.
CHUNK = 2**16  # Stays in a core's cache from its checksum to its decoding.
SHARD = 2**20
BLOCK = 2**20
RUN = 2**24
FAN_IN = 1024  # The most runs that one merge reads.


def round_up(length: int) -> int:
    """Return the least power of two that is at least `length`."""
    return 1 << max(length - 1, 0).bit_length()
