"""The choice of a fit's working set: its support, and the columns that are nearest to x."""

from dataclasses import replace

import numpy as np

from blitz_ooc.methods.tall.arrangement import COLUMN_BYTES, Arrangement, Room
from blitz_ooc.methods.tall.chain import Chain
from blitz_ooc.methods.tall.columns import ColumnSet, Picks
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.scan import ColumnScan
from blitz_ooc.methods.tall.sums.model import PassSums

# For each weight: the most violators that join, and the least and most others. A column that is
# missed costs two passes, and a long one that is not needed slows the Gram matrix.
_GROWTH, _LEAST_MARGIN, _MOST_MARGIN = 5, 0.05, 0.5
_LEAST_ENTRANTS, _LEAST_OTHERS = 2000, 30
# Past this share of the support's entries, the others must be short.
_MARGIN_ENTRIES, _LEAST_MARGIN_ENTRIES = 0.1, 10**6
# A scan's record of a column, as it is sorted and cut; and of that, what is free during a solve.
_CANDIDATE_BYTES, _LENT_BYTES = 250, 170
_CANDIDATES_SHARE, _MOST_HELD = 0.25, 0.55  # Of the memory.
_SHUT_OUT = 10.0  # Solving on will not cure a violation that is so many times the working set's.


class TallPlanner:
    """Picks τ, as far as the support calls for and the memory allows."""

    def __init__(self, passes: TallPasses, chain: Chain, scan_bytes: int) -> None:
        self._passes = passes
        self._scan_bytes, self._widest = scan_bytes + chain.scan_bytes, chain.widest
        self._bias, self._spread = Room.bias, Room.spread
        self.stride = 1  # While the fit is on a sample, in how many tiles that takes one.
        self.threshold: float | None = None

    def most_candidates(self, columns: ColumnSet) -> int:
        """Return how many columns a scan is to keep, those of the working set included."""
        most = _LEAST_ENTRANTS + self._widest + (1 + _GROWTH) * int(columns.is_held.sum())
        return min(most, int(_CANDIDATES_SHARE * self._passes.size) // _CANDIDATE_BYTES)

    def size_of(self, arrangement: Arrangement) -> int:
        """Return the memory of a pass with this working set."""
        return arrangement.size + self._scanning(arrangement.columns)

    @staticmethod
    def idle_size(n_columns: int) -> int:
        """Return the memory of a working set that waits."""
        return COLUMN_BYTES // 2 * n_columns

    def learn(self, arrangement: Arrangement, sums: PassSums) -> None:
        """Note how much of the rows the tail touched."""
        if not (sums.request.condensing and (entries := arrangement.tail_entries)):
            return
        kept_rows, seen = sums.touched
        if (stride := sums.request.stride) > 1:
            self._bias = max(self._bias, seen * stride / entries)
        else:
            self._spread = kept_rows / min(entries, self._passes.tiles.n_rows)

    def lacks(self, arrangement: Arrangement, nearest: ColumnSet, negligible: float) -> bool:
        """Whether some violator is not being solved."""
        violators = nearest.keys[nearest["distance"] < -negligible]
        is_whole = arrangement.n_slots == len(arrangement.columns)
        return not (is_whole and np.isin(violators, arrangement.columns.keys).all())

    def choose(
        self, descent: Descent, nearest: ColumnSet, beyond: float, taken: int
    ) -> Arrangement:
        """Return the next working set. No column but the `nearest` is nearer than `beyond`.

        x may yet move about as far as it violates a constraint now.
        """
        held = descent.columns.take(descent.columns.is_held | descent.terms.free)
        others = nearest.take(~np.isin(nearest.keys, held.keys))
        distances = np.append(others["distance"], beyond)
        n_violators, n_near = distances[:-1].searchsorted([0, descent.violation])
        is_shut_out = beyond < -_SHUT_OUT * descent.violation and not n_violators
        if is_shut_out and self._widest and self.stride == 1:
            most = len(held) + self._widest + _LEAST_ENTRANTS
            more = max(int(most * _CANDIDATE_BYTES / _CANDIDATES_SHARE) - self._passes.size, 0)
            what = f"a group that is to enter, of up to {self._widest:,} features"
            raise self._passes.allocation.refusal(what, 2 * more + taken, ", or a larger λ")
        least = max(_LEAST_OTHERS, _LEAST_MARGIN * len(held))
        count = n_violators + int(max(min(n_near - n_violators, _MOST_MARGIN * len(held)), least))
        is_in = np.arange(len(others)) < min(count, max(_LEAST_ENTRANTS, _GROWTH * len(held)))
        margin = others["count"][n_violators:] * is_in[n_violators:]
        spare = max(_MARGIN_ENTRIES * held["count"].sum(), _LEAST_MARGIN_ENTRIES)
        is_in[n_violators:] &= (margin.cumsum() <= spare) | (margin * len(held) <= spare)
        is_in = descent.chain.entrants(others["id"], is_in, int(n_violators))
        arrangement = self.arrange(descent.chain, ColumnSet.join([held, others.take(is_in)]), taken)
        threshold = min(float(distances[:-1][~is_in].min(initial=beyond)), arrangement.threshold)
        self.threshold = threshold if np.isfinite(threshold) else None
        return arrangement

    def arrange(self, chain: Chain, columns: ColumnSet, taken: int) -> Arrangement:
        """Lay out as many of these columns as there is room for, if so much memory is `taken`."""
        room, n_held = (
            self._passes.room(taken + self._scanning(columns)),
            int(columns.is_held.sum()),
        )
        if COLUMN_BYTES * n_held > _MOST_HELD * room.size:
            what, more = f"a model of {n_held:,} weights", 4 * (COLUMN_BYTES * n_held + taken)
            raise self._passes.allocation.refusal(what, more, ", or a larger λ")
        is_free = np.isin(columns["id"], chain.free_ids)
        spare = room.spare + self._scan_bytes + _LENT_BYTES * self.most_candidates(columns)
        room = replace(room, spare=spare, stride=self.stride, bias=self._bias, spread=self._spread)
        return room.arrange(columns, is_free, chain.are_tied(columns["id"]))

    def runners_up(self, descent: Descent, scan: ColumnScan | None) -> Picks:
        """Return the ids of the columns that a fit which starts from this one should have."""
        if scan is None:
            return descent.columns.picks(len(descent.intercepts))
        count = int((1 + _MOST_MARGIN) * descent.columns.is_held.sum()) + _LEAST_OTHERS
        return scan.nearest(descent.leaders).take(slice(count)).picks(len(descent.intercepts))

    def _scanning(self, columns: ColumnSet) -> int:
        return self._scan_bytes + _CANDIDATE_BYTES * self.most_candidates(columns)
