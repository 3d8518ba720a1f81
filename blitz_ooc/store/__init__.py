"""The zarr store: its layout, its writer and its reader. See docs/reference/formats.md."""

from blitz_ooc.store.backends.locate import is_store
from blitz_ooc.store.read.store import Snapshot, Store, open_store

__all__ = ["Snapshot", "Store", "is_store", "open_store"]
