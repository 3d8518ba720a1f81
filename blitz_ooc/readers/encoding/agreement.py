"""One encoding from parts of an input that several processes read, as if one had read them all.

The kinds are decided first. Then each part is tallied, if anything depends on all the rows. Only
then are the parts encoded, each with a copy of the schema.
"""

from collections.abc import Iterable
from typing import NamedTuple

from blitz_ooc.encoding import Kind
from blitz_ooc.readers.encoding.kinds import check_late_kinds, log_kinds
from blitz_ooc.readers.encoding.levels import sampled_ids, widened
from blitz_ooc.readers.encoding.means import Means
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.traits import EVENT, EventValue


class PartTally(NamedTuple):
    """What a part has of the things that depend on all the rows."""

    means: Means
    classes: list[str]
    event_values: list[EventValue]


def needs_tallies(schema: Schema) -> bool:
    """Return whether a part cannot be encoded without knowing the others."""
    has_means = any(each.awaits_mean and each.kind.is_numeric for each in schema.fields.values())
    has_events = bool(schema.traits[EVENT].name) and not schema.events.is_settled
    return has_means or has_events or schema.label.kind == Kind.CATEGORY


def agree(schema: Schema, tallies: Iterable[PartTally]) -> None:
    """Fix the means, and number the labels and the events in the order of their arrival."""
    means, classes = Means(), dict.fromkeys(schema.classes)
    for tally in tallies:
        means.merge(tally.means)
        classes |= dict.fromkeys(tally.classes)
        for value in tally.event_values:
            schema.events.code_of(value)
    schema.classes[:] = classes
    means.freeze(schema.fields.values())
    log_kinds(schema.fields.values())
    check_late_kinds(schema.known, schema.fields)


def learn_from(schema: Schema, part: Schema) -> None:
    """Take in what the encoding of a part has shown."""
    if part.kept_missing == schema.missing:  # It has filled some numbers by that rule.
        schema.kept_missing = schema.missing
    for name, field in schema.fields.items():
        field.has_missing |= part.fields[name].has_missing
        if sample := part.fields[name].sample:
            field.sample = widened(field.sample, sampled_ids(sample))
