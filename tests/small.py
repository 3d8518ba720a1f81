"""Make small data take the ways that large data does."""

from functools import partial
from unittest import mock

from blitz_ooc.api import training
from blitz_ooc.api.training import Training
from blitz_ooc.store.format import sizes


def resident_cap(entries):
    """Within this context, fits hold at most so many non-zeros, or one column."""
    return mock.patch.object(training, "Training", partial(Training, resident_cap=entries))


def tiny_sizes():
    """Within this context, stores have many chunks, shards, blocks and runs."""
    return mock.patch.multiple(
        sizes, LEAST_CHUNK=2**8, CHUNK=2**8, SHARD=2**11, BLOCK=2**10, RUN=2**12, FAN_IN=8
    )
