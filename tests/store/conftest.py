import pytest

from blitz_ooc.store.format import sizes


@pytest.fixture
def tiny():
    """Give small data many chunks, shards, blocks and runs."""
    with sizes.tiny():
        yield


@pytest.fixture
def path(tmp_path):
    """A place for a store, alone in its folder."""
    return tmp_path / "stores" / "store.zarr"
