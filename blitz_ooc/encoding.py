"""How a table's cells become features. A store and its models carry this, as JSON."""

import base64
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from enum import StrEnum
from typing import Any, NamedTuple, Self

from blitz_ooc.names import canonical
from blitz_ooc.options import MISSING_RULES
from blitz_ooc.traits import TRAITS

# A column's own id is below this. The id of a level, a word or a cross is a hash, and is not.
FIRST_HASHED_ID = 2**32
COLUMN_BYTES = 400  # What one column of an encoding takes, while that is parsed.


class Kind(StrEnum):
    """What a column holds."""

    NUMBER = "number"
    TIME = "time"
    VECTOR = "vector"
    CATEGORY = "category"
    TEXT = "text"
    UNDECIDED = "undecided"  # Every cell so far is missing. Until one is not, it is a category.

    @property
    def has_levels(self) -> bool:
        return self in (Kind.CATEGORY, Kind.UNDECIDED)

    @property
    def is_numeric(self) -> bool:
        return self in (Kind.NUMBER, Kind.TIME, Kind.VECTOR)


class Column(NamedTuple):
    """A column that gives features. A number or a time is itself the feature `id`."""

    id: int
    name: str
    kind: Kind = Kind.NUMBER
    mean: float | None = None  # Frozen by the first conversion that saw the column.
    sample: bytes = b""  # The least ids of its levels, as little-endian uint64.
    has_missing: bool = False  # Whether any row has the feature `NAME:missing`.


@dataclass(frozen=True)
class Encoding:
    """The columns of a table, and the flags that it was converted with."""

    columns: tuple[Column, ...] = ()
    crosses: tuple[tuple[str, str], ...] = ()
    ngrams: int = 1
    missing: str | None = None  # None until a flag, or a missing number, has settled it.
    label: str | None = None
    classes: tuple[str, ...] | None = None  # Text labels. A row holds its label's place here.
    weight: str | None = None
    ignored: tuple[str, ...] = ()
    width: int | None = None  # The cells in a labelled row, if the table has no header.
    separator: str | None = None
    quotes: bool | None = None
    offset: str | None = None  # With `weight`, these are the columns of the `TRAITS`.
    exposure: str | None = None
    event: str | None = None

    @classmethod
    def of_numbers(cls, ids: Mapping[str, int]) -> Self:
        """Return the encoding of a store or a model that has names and nothing more."""
        return cls(tuple(Column(feature, canonical(name)) for name, feature in ids.items()))

    @property
    def is_plain(self) -> bool:
        """Whether every feature is a column of numbers, so that a matrix can stand for it."""
        return not self.crosses and all(column.kind == Kind.NUMBER for column in self.columns)

    @property
    def beyond_version_1(self) -> str | None:
        """What a store of format 1 cannot hold of these rows, if there is anything."""
        for column in self.columns:
            if column.kind not in (Kind.NUMBER, Kind.TIME):
                return f"column {column.name!r:.80} is of the kind {column.kind}"
            if column.has_missing:
                return f"column {column.name!r:.80} has missing numbers"
        if self.crosses:
            return "there are crosses"
        return "the labels are text" if self.classes else None

    def fill_of(self, column: Column) -> float | None:
        """Return what stands for a missing number, or None if nothing may."""
        return fill_by(self.missing or "mean", column.kind, column.mean)

    def restricted_to(self, owners: Collection[int]) -> Self:
        """Return all that some features need. An owner is a column's id, or −1 − k for cross k."""
        crosses = tuple(pair for k, pair in enumerate(self.crosses) if -1 - k in owners)
        crossed = {name for pair in crosses for name in pair}
        columns = tuple(each for each in self.columns if each.id in owners or each.name in crossed)
        return replace(self, columns=columns, crosses=crosses, ignored=())

    def as_dict(self) -> dict[str, Any]:
        return vars(self) | {"columns": _as_lists(self.columns)}

    @classmethod
    def from_dict(cls, found: Any) -> Self:
        """Undo `as_dict`, or raise `ValueError`."""
        try:
            found = dict.fromkeys(trait.noun for trait in TRAITS) | found
            parts = {each.name: found[each.name] for each in fields(cls)}
            parts["columns"] = _from_lists(parts["columns"])
            parts["crosses"] = tuple((first, second) for first, second in parts["crosses"])
            for key in ("classes", "ignored"):
                parts[key] = None if parts[key] is None else tuple(parts[key])
            encoding = cls(**parts)
            encoding._check()
        except (LookupError, TypeError, AttributeError, OverflowError) as error:
            raise ValueError("not an encoding") from error
        return encoding

    def _check(self) -> None:
        names = {column.name for column in self.columns}
        _require(self.offset is None or self.exposure is None)
        roles = (getattr(self, trait.noun) or "" for trait in TRAITS)
        texts = (self.label or "", *roles, *(self.classes or ()), *self.ignored)
        _require(len(names) == len({column.id for column in self.columns}) == len(self.columns))
        _require(all(names.issuperset(pair) for pair in self.crosses))
        _require(all(isinstance(text, str) for text in texts))
        counts = (self.ngrams, 1 if self.width is None else self.width)
        _require(all(type(count) is int and count > 0 for count in counts))
        _require(self.missing in (None, *MISSING_RULES) and self.quotes in (None, True, False))
        _require(self.separator is None or len(self.separator.encode()) == 1)


def fill_by(rule: str, kind: Kind, mean: float | None) -> float | None:
    """Return what one of `MISSING_RULES` fills a column's missing number with, if anything."""
    if rule == "error":
        return None
    return 0.0 if rule == "zero" or kind == Kind.VECTOR else mean


def _as_lists(columns: Sequence[Column]) -> dict[str, Any]:
    """A list for each attribute is far smaller than an object for each column."""
    return {
        "ids": [each.id for each in columns],
        "names": [each.name for each in columns],
        "kinds": [each.kind for each in columns],
        "means": [each.mean for each in columns],
        "samples": {
            each.name: base64.b64encode(each.sample).decode() for each in columns if each.sample
        },
        "have_missing": [each.name for each in columns if each.has_missing],
    }


def _from_lists(found: Mapping[str, Any]) -> tuple[Column, ...]:
    ids, names, means = found["ids"], found["names"], found["means"]
    _require(all(type(each) is int and 0 <= each < FIRST_HASHED_ID for each in ids))
    _require(all(type(name) is str for name in names))
    _require(
        all(mean is None or (type(mean) in (int, float) and math.isfinite(mean)) for mean in means)
    )
    samples = {
        name: base64.b64decode(text, validate=True) for name, text in found["samples"].items()
    }
    _require(all(len(sample) % 8 == 0 for sample in samples.values()))
    kinds, have_missing = {kind.value: kind for kind in Kind}, set(found["have_missing"])
    return tuple(
        Column(feature, name, kinds[kind], mean, samples.get(name, b""), name in have_missing)
        for feature, name, kind, mean in zip(ids, names, found["kinds"], means, strict=True)
    )


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError("not an encoding")
