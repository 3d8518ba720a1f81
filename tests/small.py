"""Make small data take the ways that large data does."""

from contextlib import contextmanager
from functools import partial
from unittest import mock

from blitz_ooc.api import training
from blitz_ooc.api.training import Training
from blitz_ooc.methods.tall import allocation, arrangement
from blitz_ooc.methods.tall.allocation import TallAllocation
from blitz_ooc.rows.tiled import chunks
from blitz_ooc.store.format import sizes
from blitz_ooc.streaming.tiling import copy


def resident_cap(entries):
    """Within this context, fits hold at most so many non-zeros, or one column."""
    return mock.patch.object(training, "Training", partial(Training, resident_cap=entries))


def tiny_sizes():
    """Within this context, stores have many chunks, shards, blocks and runs."""
    return mock.patch.multiple(
        sizes, LEAST_CHUNK=2**8, CHUNK=2**8, SHARD=2**11, BLOCK=2**10, RUN=2**12, FAN_IN=8
    )


@contextmanager
def tiny_tiles(rows=16, fits_bytes=None):
    """Within this context, the tall plan has short tiles, small cells and a tail.

    With `fits_bytes`, that is all the memory that its fits have.
    """
    for_passes = TallAllocation.for_passes

    def scarce(self, *arguments):
        threads, size = for_passes(self, *arguments)
        return threads, fits_bytes or size

    with (
        mock.patch.object(allocation, "MOST_ROWS", rows),
        mock.patch.object(TallAllocation, "for_passes", scarce),
        mock.patch.multiple(arrangement, _LEAST_HEAD=8, _ROW_PRICE=20, _ENTRY_PRICE=0.5),
        mock.patch.object(chunks, "CHUNK", 200),
        mock.patch.multiple(arrangement, CHUNK=200, _SPARE=100),
        mock.patch.multiple(copy, _LEAST_CELL=64, _MOST_CELL=64, _IDS_AT_ONCE=16, _LEAST_SHARE=64),
    ):
        yield
