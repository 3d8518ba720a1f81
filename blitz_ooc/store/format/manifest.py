"""The manifest: the root attributes, which say what the store holds. Replacing it commits."""

import hashlib
import json
import os
import re
from dataclasses import asdict, dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from blitz_ooc.encoding import Encoding
from blitz_ooc.errors import StoreError
from blitz_ooc.store.backends.storage import METADATA
from blitz_ooc.traits import EVENT, OFFSET, EventValue, are_event_values

FORMAT = "blitz-ooc-store"
VERSION = 3  # The newest. A store has the oldest that holds its rows.
MAX_ROWS = 2**32 - 1
MAX_SEGMENTS = 4096
MAX_CLASSES = 1000

GENERATION = re.compile(r"generation-[0-9a-f]{16}")
SEGMENT = re.compile(r"segment-[0-9a-f]{16}")


def new_name(kind: str) -> str:
    """Return a name for a generation or a segment that no writer has used or will use."""
    return f"{kind}-{os.urandom(8).hex()}"


def canonical(value: Any) -> bytes:
    """Return the one JSON spelling of `value`."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def group_metadata(attributes: dict[str, Any]) -> bytes:
    return canonical({"zarr_format": 3, "node_type": "group", "attributes": attributes})


class DamageError(StoreError):
    """A file of a store is missing, or is not as it was written."""

    def __init__(self, location: str, problem: str) -> None:
        super().__init__(location, problem)
        self.location, self.problem = location, problem

    @property
    def in_flags(self) -> str:
        return (
            f"{self.location} is damaged: {self.problem}; "
            "restore it, or convert the data again with --overwrite"
        )


@dataclass(frozen=True)
class SegmentEntry:
    """What the manifest says of a segment."""

    path: str
    checksum: str  # Of its metadata, which holds the checksum of each of its chunks.
    n_rows: int
    n_columns: int
    nnz: int
    longest_column: int
    max_feature_id: int
    dtype: str
    exact: bool  # Each value, as it was written, is a float32.
    decimal: bool  # Each value, as it was written, is what its float32 prints as.
    codec: str
    weighted: bool
    n_names: int
    size_bytes: int


@dataclass(frozen=True)
class Append:
    """The rows that one `convert` added."""

    content_hash: str
    first_row: int
    n_rows: int


@dataclass(frozen=True)
class Manifest:
    generation: str
    segments: tuple[SegmentEntry, ...] = ()
    appends: tuple[Append, ...] = ()
    class_counts: dict[float, int] | None = field(default_factory=dict)  # None if too many.
    names_checksum: str | None = None  # None if features have no names.
    retired: dict[str, int] = field(default_factory=dict)  # A group, and the Unix time.
    sum_duplicates: bool = False  # An id that a row of text repeats is added up.
    encoding: Encoding | None = None  # If the rows came from tables.
    version: int = 1
    keeps_version: bool = False
    cut_rows: int = 0  # The segments of so many first rows were cut on purpose, and stay apart.
    has_offsets: bool = False
    event_values: tuple[EventValue, ...] = ()  # A row holds its event's place here, if any has one.

    @property
    def n_rows(self) -> int:
        return sum(segment.n_rows for segment in self.segments)

    @property
    def nnz(self) -> int:
        return sum(segment.nnz for segment in self.segments)

    @property
    def size_bytes(self) -> int:
        return sum(segment.size_bytes for segment in self.segments)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The widest type of any segment."""
        return np.result_type(*{segment.dtype for segment in self.segments})

    @property
    def is_fixed(self) -> bool:
        """Whether the format changes only when asked: it was chosen, or predates encodings."""
        return self.keeps_version or (self.names_checksum is not None and self.encoding is None)

    @property
    def text_labels(self) -> tuple[str, ...] | None:
        """What each stored label stands for, if they are text."""
        return self.encoding.classes if self.encoding else None

    @property
    def trait_vectors(self) -> list[str]:
        """The vectors that every segment has besides its labels. Only some may have weights."""
        return [OFFSET.vector] * self.has_offsets + [EVENT.vector] * bool(self.event_values)

    @property
    def fingerprint(self) -> str:
        """A digest of the rows, which does not depend on how they are laid out."""
        hashes = [append.content_hash for append in self.appends]
        classes = [self.text_labels] if self.text_labels else []
        traits = [self.trait_vectors, self.event_values] if self.trait_vectors else []
        return digest(canonical([hashes, self.dtype.name, self.names_checksum, *classes, *traits]))

    def serialise(self) -> bytes:
        counts = self.class_counts
        attributes = asdict(replace(self, encoding=None)) | {
            "format": FORMAT,
            "encoding": self.encoding and self.encoding.as_dict(),
            "fingerprint": self.fingerprint,
            "n_rows": self.n_rows,
            "class_counts": None if counts is None else sorted(counts.items()),
        }
        return group_metadata(attributes | {"checksum": digest(canonical(attributes))})

    @classmethod
    def parse(cls, content: bytes, location: str) -> Self:
        try:
            group = json.loads(content)
            found = group["attributes"]
            check_version(content, location)
            if (group["zarr_format"], group["node_type"], found["format"]) != (3, "group", FORMAT):
                raise ValueError("not a store's root")
            if found.pop("checksum") != digest(canonical(found)):
                raise ValueError("wrong checksum")
            counts, events = found["class_counts"], found.get("event_values", [])
            if not are_event_values(events):
                raise ValueError("not the values of an event")
            manifest = cls(
                found["generation"],
                tuple(SegmentEntry(**segment) for segment in found["segments"]),
                tuple(Append(**append) for append in found["appends"]),
                None if counts is None else dict(counts),
                found["names_checksum"],
                found["retired"],
                found.get("sum_duplicates") is True,
                Encoding.from_dict(found["encoding"]) if found.get("encoding") else None,
                found["version"],
                found.get("keeps_version") is True,
                has_offsets=found.get("has_offsets") is True,
                event_values=tuple(events),
            )
            manifest._check_paths()
            cut_rows = found["cut_rows"] if "cut_rows" in found else manifest._evident_cut_rows()
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise DamageError(location, f"{METADATA} does not match its checksum") from None
        return replace(manifest, cut_rows=cut_rows)

    def _evident_cut_rows(self) -> int:
        """Return where the last segment ends that starts inside an append, for older writers."""
        firsts = {append.first_row for append in self.appends}
        bounds = pairwise(accumulate((segment.n_rows for segment in self.segments), initial=0))
        return max((stop for start, stop in bounds if start not in firsts), default=0)

    def _check_paths(self) -> None:
        """Refuse a manifest that would lead a reader, or a deletion, out of the store."""
        path = re.compile(f"{re.escape(self.generation)}/{SEGMENT.pattern}")
        if not (
            self.segments
            and GENERATION.fullmatch(self.generation)
            and all(path.fullmatch(segment.path) for segment in self.segments)
        ):
            raise ValueError("foreign path")


def check_version(content: bytes, location: str) -> None:
    """Refuse the manifest of a newer format. Any other content passes."""
    try:
        attributes = json.loads(content)["attributes"]
        is_newer = attributes["format"] == FORMAT and attributes["version"] > VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        return
    if is_newer:
        raise StoreError(
            f"{location} has store format version {attributes['version']}, newer than the "
            f"version {VERSION} that this blitz-ooc reads; upgrade blitz-ooc"
        )
