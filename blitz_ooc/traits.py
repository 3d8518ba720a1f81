"""What a row may have besides its label and its features: a weight, an offset and an event."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.errors import DataError

Traits: TypeAlias = dict[str, Array]  # Those that some rows have, by `Trait.vector`.
EventValue: TypeAlias = float | str


@dataclass(frozen=True)
class Trait:
    """One way to give a vector over rows.

    Its column is named by the option `{noun}_column`, and remembered as the encoding's `{noun}`.
    The option `{vector}` gives the same vector as a file or an array.
    """

    noun: str
    vector: str
    least: float = -math.inf
    fault: str = ""  # What is wrong with a number below `least`.
    is_factor: bool = False  # Whether the vector holds its logarithm.

    def __reduce__(self) -> str:
        """Each is one of this module's, in any process."""
        return self.noun.upper()

    @property
    def flag(self) -> str:
        return f"--{self.noun}-column"

    def stored(self, numbers: Array) -> Array:
        """Return the vector for some sound numbers, in a new array."""
        return np.asarray(np.log(numbers) if self.is_factor else numbers + 0.0)


WEIGHT = Trait("weight", "weights", 0.0, "is negative")
OFFSET = Trait("offset", "offsets")
EXPOSURE = Trait("exposure", "offsets", math.ulp(0.0), "is not above 0", is_factor=True)
EVENT = Trait("event", "events")
TRAITS = (WEIGHT, OFFSET, EXPOSURE, EVENT)

PLAIN_EVENTS = (0.0, 1.0)  # What stands for a censored row and for an event, unless the data says.


class EventCodes:
    """Numbers the two values that mark events and censored rows, in the order of their arrival.

    Which is which is known only once both have come, and that may be in a later append.
    """

    def __init__(self, known: Sequence[EventValue] = ()) -> None:
        self.values = list(known)

    @property
    def is_settled(self) -> bool:
        """Whether both values are known. Until then, rows must be coded one block at a time."""
        return len(self.values) == 2

    def code_of(self, value: EventValue) -> float:
        """Return a value's place, or NaN if it can have none."""
        is_alike = all(isinstance(each, str) == isinstance(value, str) for each in self.values)
        if is_alike and not self.is_settled and value not in self.values:
            self.values.append(value)
        return self.values.index(value) if value in self.values else math.nan

    def coded(self, values: Array) -> Array:
        """Return `code_of` each of some numbers, or of some texts."""
        codes = np.full(len(values), np.nan)
        for code in range(2):
            if code == len(self.values) and (is_left := np.isnan(codes)).any():
                self.code_of(values.item(is_left.argmax()))
            if code < len(self.values):
                codes[values == self.values[code]] = code
        return codes

    def why_not(self, value: EventValue) -> str:
        """Say what is wrong with a value that has no place."""
        known = " and ".join(map(event_text, sorted(self.values)))
        if self.is_settled:
            return f"the event, {event_text(value)}, is a third value beside {known}"
        return f"the event, {event_text(value)}, and the earlier {known} mix text with numbers"


def event_text(value: EventValue) -> str:
    """Return a value for a message."""
    return f"{value!r:.80}" if isinstance(value, str) else repr(value + 0.0).removesuffix(".0")


def event_rule(values: Sequence[EventValue]) -> tuple[EventValue, ...] | None:
    """Return the value of a censored row and that of an event, if some values show them."""
    if len(values) == 2:
        return tuple(sorted(values))
    return PLAIN_EVENTS if set(values) <= set(PLAIN_EVENTS) else None


def are_events(values: Sequence[EventValue]) -> Array:
    """Return 1 for the value that is an event, and 0 for the one that is not."""
    if (rule := event_rule(values)) is None:
        raise DataError(lone_event(values[0]))
    return np.array([rule.index(value) for value in values], np.float64)


def lone_event(value: EventValue) -> str:
    return (
        f"the event of every row is {event_text(value)}, which does not show whether that is an "
        "event; add rows with the other value, or write 1 for an event and 0 for none"
    )


def are_event_values(found: Any) -> bool:
    """Return whether some JSON is up to two distinct texts, or two distinct numbers."""
    if not isinstance(found, list) or len(found) > 2:
        return False
    are_alike = {type(each) for each in found} <= {int, float} or {*map(type, found)} == {str}
    return are_alike and len(set(found)) == len(found)
