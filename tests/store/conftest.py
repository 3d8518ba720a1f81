import pytest

from tests.small import tiny_sizes


@pytest.fixture
def tiny():
    """Give small data many chunks, shards, blocks and runs."""
    with tiny_sizes():
        yield


@pytest.fixture
def path(tmp_path):
    """A place for a store, alone in its folder."""
    return tmp_path / "stores" / "store.zarr"
