"""The feature id of each named column, the same in every table of a run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.declaration import suggestion
from blitz_ooc.errors import DataError
from blitz_ooc.names import canonical, repeated
from blitz_ooc.readers.text.scanner import EMPTY, IGNORED, LABEL
from blitz_ooc.readers.tokens import listed, shown
from blitz_ooc.runtime.log import log

BYTES_PER_COLUMN = 500  # Its name and its role, in Python objects.
_MOST_SUGGESTED = 20


@dataclass(frozen=True)
class KnownColumns:
    """The feature ids that a store or a model has given to a table's columns.

    New columns get ids from `next_id` on. Without it they are not read, and every known
    column must be present.
    """

    ids: Mapping[str, int]
    next_id: int | None = None


class ColumnRoles:
    """Gives roles to the columns of one table after another."""

    def __init__(self, label: str | None, known: KnownColumns | None, need_labels: bool) -> None:
        self.label = None if label is None else canonical(label)
        self.ids = {canonical(name): each for name, each in known.ids.items()} if known else {}
        self._next_id = known.next_id if known else 0
        self.need_labels = need_labels
        self.is_known = known is not None
        self.is_open = self._next_id is not None  # Whether a new column becomes a feature.
        self._left_out: set[str] = set()

    @property
    def names(self) -> dict[int, str]:
        """The name of each feature id so far."""
        return {feature: name for name, feature in self.ids.items()}

    def is_header(self, names: Sequence[str]) -> bool:
        """Return whether these cells hold a name that is looked for."""
        return self.label in names or any(name in self.ids for name in names)

    def unknown(self, names: Sequence[str]) -> list[str]:
        """Return the names that are neither the label's nor a feature's so far."""
        return [name for name in names if not self.is_header([canonical(name)])]

    def leave_out_index(self, names: Sequence[str], place: str) -> set[str]:
        """Return the columns of a data frame's index, but for the label and known features."""
        index = self.unknown(names)
        if self.is_open and not self._left_out.issuperset(index):
            log.warning(
                "%s: the data frame's index is not read: %s; to train on it, save the frame "
                "after reset_index()",
                *(place, listed(index)),
            )
            self._left_out.update(index)
        return set(index)

    def roles(self, names: Sequence[str], place: str) -> Array:
        """Return each column's feature id, or its role in `scanner`. `place` is the header's."""
        self._check_label(names, place)
        return self.match(names, place)

    def match(self, names: Sequence[str], place: str) -> Array:
        """As `roles`, for a table whose labels come from elsewhere."""
        read = [n for n in names if n in self.ids or n == self.label or (n and self.is_open)]
        if (name := repeated(read)) is not None:
            raise DataError(f"{place}: two columns are named {shown(name)}; rename one")
        if missing := sorted(self.ids.keys() - set(names), key=self.ids.__getitem__):
            if not self.is_open:
                raise DataError(
                    f"{place}: the table lacks columns that the model uses: {listed(missing)}; "
                    f"its columns are {listed(names)}"
                )
            log.warning("%s: absent columns count as zero: %s", place, listed(missing))
        return np.array([self._role(name) for name in names], np.int64)

    def _check_label(self, names: Sequence[str], place: str) -> None:
        if self.label is None and (self.need_labels or not self.is_known):
            raise DataError(
                f"{place}: this is a table, with a header; name the column of labels with "
                f"--label-column, one of {listed(names)}"
            )
        if self.label in self.ids:
            raise DataError(
                f"{place}: the label column {shown(self.label)} is known as a feature; "
                "give the --label-column that was used before"
            )
        # Matching by position, a misspelt label would be read as a feature.
        if self.label and self.label not in names and (self.need_labels or not self.is_known):
            few = len(names) <= _MOST_SUGGESTED and all(
                len(n) < 80 and n.isprintable() for n in names
            )
            remedy = suggestion(self.label, names) if few else f"it has {listed(names)}"
            raise DataError(f"{place}: the header has no column {shown(self.label)}; {remedy}")

    def _role(self, name: str) -> int:
        if name == self.label:
            return LABEL if self.need_labels else IGNORED
        if name not in self.ids:
            if self._next_id is None:
                return IGNORED
            if not name:
                return EMPTY
            if self._next_id > np.iinfo(np.int64).max:
                raise DataError(f"no feature id is left for the new column {shown(name)}")
            self.ids[name] = self._next_id
            self._next_id += 1
        return self.ids[name]
