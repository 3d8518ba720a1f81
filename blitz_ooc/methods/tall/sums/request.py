"""What a fit asks of a pass."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from blitz_ooc.arrays import Array
from blitz_ooc.methods.tall.arrangement import KeptRoom
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.dual.step import NewtonStep
from blitz_ooc.rows.tiled.slots import Slots


class Condensing(NamedTuple):
    """How the rows are to be condensed."""

    n_head: int
    n_slots: int  # With the tail's. The weights of any later slots stay as they are.
    floor: float  # The least curvature.
    kept: KeptRoom


@dataclass(frozen=True, kw_only=True)
class Request:
    """A model, and what is wanted of it besides its loss and its own columns' correlations."""

    chain: Chain
    slots: Slots
    weights: Array
    intercepts: Array
    n_shelves: int
    stride: int = 1  # One tile in so many is taken.
    condensing: Condensing | None = None
    scanned: range | None = None  # The columns to correlate. With them come the dual's sums.
    step: NewtonStep | None = None  # If x is to be its dual point, and not the gradient.
    describes: bool = False  # Whether those columns' statistics are wanted too.
    separates: bool = False  # Whether to ask if the scores separate the classes.
    # On a worker, may put zeros for some correlations, given its sums and what it remembers.
    sifts: Callable[[Any, Any], None] | None = None
