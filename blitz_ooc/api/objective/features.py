"""What a penalty needs of a table: the features that have some names, and each column's."""

from collections import defaultdict
from collections.abc import Collection
from functools import partial

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.columns import ColumnSource
from blitz_ooc.errors import OptionError
from blitz_ooc.names import canonical
from blitz_ooc.readers.side_files.lines import FindIds
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.store import Store
from blitz_ooc.store.read import naming


def column_names(source: ColumnSource) -> list[str] | None:
    """Return the names of the table's columns, by id, if the data is a table."""
    if isinstance(source, Store):
        return source.all_feature_names()
    if source.feature_names(np.empty(0, np.uint64)) is None:
        return None
    return source.feature_names(np.arange(source.shape.max_feature_id + 1, dtype=np.uint64))


def column_groups(source: ColumnSource, budget: Budget) -> tuple[Array, Array, Array, Array]:
    """Return a group for each column of the table and each cross, as `read_groups` would."""
    if (columns := column_names(source)) is None:
        raise OptionError(
            "--groups columns needs a table, and this data's columns have no names; give a file "
            "of groups, as ./columns if that is its name"
        )
    ids = np.arange(len(columns), dtype=np.uint64)
    owners = ids.astype(np.int32)
    if isinstance(source, Store):
        ids, owners = naming.owners(source, len(columns), budget)
    sizes = np.zeros(int(owners.max(initial=0)) + 1)
    np.add.at(sizes, owners, 1)
    return ids, np.ones(len(ids), np.uint32), owners, sizes


def finder_of(source: ColumnSource) -> FindIds | None:
    """Return what looks names up, if features have names."""
    columns = column_names(source)
    return None if columns is None else partial(_find, source, list(map(canonical, columns)))


def _find(source: ColumnSource, columns: list[str], names: Collection[str]) -> dict[str, int | str]:
    found: dict[str, list[int]] = defaultdict(list)
    kinds = {}
    if isinstance(source, Store):
        kinds = {column.name: column.kind for column in naming.families(source)}
        for name, feature in naming.hashed_ids(source, names):
            if feature not in found[name]:
                found[name].append(feature)
    own = {name: feature for feature, name in enumerate(columns) if name not in kinds}
    results: dict[str, int | str] = {}
    for name in names:
        ids, column = found.pop(name, []), canonical(name)
        ids += [own[column]] if column in own else []
        if len(ids) == 1:
            results[name] = ids[0]
        elif ids:
            results[name] = f"is the name of features {ids[0]} and {ids[1]}; give an id"
        elif column in kinds:
            results[name] = (
                f"is a whole column, of the kind {kinds[column]}; give each of its features, "
                "named as a model names them"
            )
        else:
            results[name] = (
                "is not the name of any of the data's features; a number has its column's name, "
                "and a level or a word is COLUMN=LEVEL"
            )
    return results
