"""The weights of a working set, which are known by *slots*, from 0."""

from typing import NamedTuple

from blitz_ooc.arrays import Array


class Slots(NamedTuple):
    """Each is of one column, in one of `n_outputs`. A column may have a slot in every output."""

    numbers: Array  # Of the columns, ascending.
    by_number: Array  # Their slots.
    outputs: Array  # By slot.
    n_outputs: int

    def shape(self, n_rows: int) -> tuple[int, ...]:
        """Return that of a vector over rows."""
        return (n_rows,) if self.n_outputs == 1 else (self.n_outputs, n_rows)
