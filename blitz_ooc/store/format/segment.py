"""A stored segment: some consecutive rows as a CSC matrix, with labels and column moments."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.store.backends.storage import METADATA, Storage
from blitz_ooc.store.format.arrays import StoredArray, Stretches
from blitz_ooc.store.format.manifest import DamageError, Manifest, SegmentEntry, digest
from blitz_ooc.store.format.precision import Fidelity

MOMENTS = ("sums", "centred_squares", "label_products")
NAME_ARRAYS: dict[str, type] = {
    "name_ids": np.uint64,
    "name_owners": np.int32,
    "name_ends": np.int64,
    "name_text": np.uint8,
}


class Segment:
    """A segment's arrays. It keeps no file open, and any number of threads may read it."""

    def __init__(self, storage: Storage, entry: SegmentEntry) -> None:
        attributes = read_attributes(storage, entry)
        self.n_rows, self.n_columns, self.nnz = entry.n_rows, entry.n_columns, entry.nnz
        self.longest_column, self.dtype = entry.longest_column, np.dtype(entry.dtype)
        self.fidelity = Fidelity(entry.exact, entry.decimal)
        self.label_mean: float = attributes["label_mean"]
        self.arrays = {
            name: StoredArray(storage, f"{entry.path}/{name}", entry.codec, described)
            for name, described in attributes["arrays"].items()
        }
        self.held_bytes = sum(1000 + 8 * array.n_chunks for array in self.arrays.values())

    def length_of(self, name: str) -> int:
        """Return the length of an array, which is 0 if the segment has none of that name."""
        return self.arrays[name].length if name in self.arrays else 0

    def read(self, name: str, start: int, out: Array, needed: Stretches | None = None) -> Array:
        """Fill and return `out` from the array `name`. Rows without stored weights weigh 1."""
        if name == "weights" and name not in self.arrays:
            out[:] = 1.0
        else:
            self.arrays[name].read(start, out, needed)
        return out


def read_attributes(storage: Storage, entry: SegmentEntry) -> dict[str, Any]:
    key = f"{entry.path}/{METADATA}"
    try:
        content = storage.read(key)
    except FileNotFoundError:
        raise DamageError(storage.location, f"{key} is missing") from None
    if digest(content) != entry.checksum:
        raise DamageError(storage.location, f"{key} does not match its checksum")
    attributes: dict[str, Any] = json.loads(content)["attributes"]
    return attributes


def read_names(storage: Storage, manifest: Manifest) -> list[str] | None:
    """Return the names of the columns, by id. Each segment holds those that were new with it."""
    if manifest.names_checksum is None:
        return None
    naming = (read_attributes(storage, entry) for entry in manifest.segments if entry.n_names)
    return [name for attributes in naming for name in attributes["feature_names"]]


def read_rows(segments: Sequence[Segment], name: str, start: int, out: Array) -> Array:
    """Fill and return `out` with labels or a trait, from row `start` of these segments on."""
    done = 0
    for segment in segments:
        count = min(segment.n_rows - start, len(out) - done)
        if count > 0:
            segment.read(name, start, out[done : done + count])
            done += count
        start = max(start - segment.n_rows, 0)
    return out
