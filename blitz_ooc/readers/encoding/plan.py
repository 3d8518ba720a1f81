"""A layout as arrays, once the kinds of its columns are decided."""

from collections.abc import Sequence

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.encoding import Column, Kind, fill_by
from blitz_ooc.errors import OptionError
from blitz_ooc.readers.cells.block import NUMBER, TIME, VECTOR
from blitz_ooc.readers.cells.texts import Texts, repeated
from blitz_ooc.readers.encoding.hashing import seeds_of, text_ids
from blitz_ooc.readers.encoding.layout import Field, TableLayout
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.tokens import shown

_HOLDS = {Kind.NUMBER: NUMBER, Kind.TIME: TIME, Kind.VECTOR: VECTOR, Kind.UNDECIDED: NUMBER}


class Plan:
    """The columns of a layout by kind. Those of `valued` are parsed, with features first."""

    def __init__(self, layout: TableLayout, schema: Schema) -> None:
        self.layout, self.ngrams, fields = layout, schema.known.ngrams, layout.fields
        self.seeds = seeds_of(field.name for field in fields)
        self.numeric = layout.of_kinds(*(kind for kind in Kind if kind.is_numeric))
        self.levelled = layout.of_kinds(*(kind for kind in Kind if kind.has_levels))
        self.worded, self.vectors = layout.of_kinds(Kind.TEXT), layout.of_kinds(Kind.VECTOR)
        self.level_names = Texts.of(fields[k].name for k in self.levelled)
        self.owners = np.array([field.id for field in fields], np.int64)
        self.has_text_label = layout.label is not None and schema.label.kind == Kind.CATEGORY
        roles = [k for k in (layout.label, *layout.traits.values()) if k is not None]
        self.text_roles = [k for k in roles if fields[k].kind == Kind.CATEGORY]
        others = [k for k in roles if k not in self.text_roles]
        self.valued = np.array([*self.numeric, *others], np.int64)
        # The column of the values, for the label and each trait that is a number.
        self.places = {k: len(self.numeric) + place for place, k in enumerate(others)}
        self.holds = np.array([_HOLDS[fields[k].kind] for k in self.valued], np.uint8)
        self.ids = self.owners[self.numeric].astype(np.uint64)
        self.missing_ids = missing_ids([fields[k] for k in self.numeric])
        fills = [fill_by(schema.missing, fields[k].kind, fields[k].mean) for k in self.numeric]
        self.fills = np.array(fills + [None] * (len(self.valued) - len(fills)), np.float64)
        # Where the fill is a mean that only the end of the input will show.
        is_new = np.array([fields[k].is_new for k in self.valued], bool)
        self.is_awaited = is_new & np.isnan(self.fills) & (schema.missing == "mean")
        for _, first, second in layout.crosses:
            if {fields[first].kind, fields[second].kind} <= {Kind.TEXT, Kind.VECTOR}:
                raise OptionError(
                    f"--cross: {shown(fields[first].name)} and {shown(fields[second].name)} both "
                    "have many features in a row; one of them must be a category or a number"
                )


def missing_ids(fields: Sequence[Field | Column]) -> Array:
    """Return the id of each column's `NAME:missing`, which is that of its empty level.

    If a store has rows from when the column was undecided, it is the level that those have.
    """
    ids = text_ids(repeated("", len(fields)), seeds_of(field.name for field in fields))
    for k, field in enumerate(fields):
        if field.sample:
            ids[k] = int.from_bytes(field.sample[:8], "little")
    return ids
