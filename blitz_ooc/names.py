"""The names of columns: when two are the same, and how one is found among others."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError


def canonical(name: str) -> str:
    """Return a name without the differences that cannot be seen."""
    return unicodedata.normalize("NFC", name).strip()


def repeated(names: Iterable[str]) -> str | None:
    """Return the first name that comes twice, if any does."""
    return next((name for name, count in Counter(names).items() if count > 1), None)


def positions_by_name(names: Iterable[str], columns: Sequence[str]) -> Array:
    """Return where each of a model's `names` is among a table's canonical `columns`."""
    position = {name: index for index, name in enumerate(columns)}
    wanted = [canonical(name) for name in names]
    if missing := [name for name in wanted if name not in position]:
        others = f" and {len(missing) - 1} more" if len(missing) > 1 else ""
        raise DataError(
            f"the table lacks the column {missing[0]!r:.80}{others}, which the model uses; "
            "columns are matched by name"
        )
    return np.array([position[name] for name in wanted], np.intp)
