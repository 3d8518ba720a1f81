"""One problem at one λ, from pass to pass."""

from dataclasses import replace

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.descent import Descent
from blitz_ooc.methods.tall.layout import COLUMN_BYTES, Layout
from blitz_ooc.methods.tall.opening import NullModel
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.scan import ColumnScan
from blitz_ooc.methods.tall.tally import Request, Tally
from blitz_ooc.model import Output
from blitz_ooc.solvers.effort import Plateau

# Besides the support, a working set has the violators, up to this many for each weight, and a
# margin of the nearest others.
_GROWTH, _LEAST_ENTRANTS = 3, 2000
_MARGIN, _LEAST_MARGIN = 0.25, 30
_ENOUGH = 0.03  # A solve aims at this share of the tolerance.
_PATIENCE = 30, 0.05  # A fit has stalled unless so many passes cut the gap by so much.
_MOST_HELD = 0.8  # Of the memory, for the records of the columns with a weight.


class TallFit:
    """The best that is known of a fit and, while it is being solved, its working set."""

    def __init__(
        self, null: NullModel, lambda_: float, n_shelves: int, passes: TallPasses, tol: float
    ) -> None:
        self.null, self.lambda_, self._n_shelves = null, lambda_, n_shelves
        self._passes, self._tol, self._chain = passes, tol, null.chain
        self.outcome, self.stall = null.outcome(lambda_), null.stall
        self.runners_up = np.empty(0, np.uint64)  # The last working set, once it is finished.
        self.threshold: float | None = None
        self.descent: Descent | None = None
        self._scans = passes.scans(n_shelves)
        self._plateau, self._crowding, self._taken = Plateau(*_PATIENCE, _ENOUGH * tol), 1.5, 0
        self._scan: ColumnScan | None = None

    @property
    def is_finished(self) -> bool:
        return bool(self.stall) or self.outcome.certificate.relative_gap <= self._tol

    @property
    def size(self) -> int:
        """The memory of its part of a pass."""
        layout = self._descent.layout
        n_records = layout.n_slots + self._most_entrants(layout.columns)
        return layout.size + self._scan_bytes + COLUMN_BYTES // 2 * n_records

    @property
    def idle_size(self) -> int:
        """The memory that it holds while it waits, or once it is finished."""
        own = 16 * len(self.outcome.output.features) + self.runners_up.nbytes
        return own + (COLUMN_BYTES // 2 * len(self.descent.columns) if self.descent else 0)

    def begin(self, start: Output | None, likely: Array, taken: int) -> None:
        """Start from a model, or from none, with some ids as the first working set."""
        chain, free, self._taken = self._chain, self._chain.problem.penalty.free_ids, taken
        if start is None or not len(likely):
            likely = np.append(likely, self.null.likely(self.lambda_))
        start = start or self.null.output
        ids = np.unique(np.concatenate((start.features, likely, free)))
        columns = ColumnSet.find(self._passes.catalogue, chain, ids, self._scans[-1].stop)
        with np.errstate(all="ignore"):
            intercept = columns.adopt(start, chain)
        self.descent = Descent(chain, self.lambda_, self._arranged(columns), intercept)

    def request(self, number: int) -> Request | None:
        """Return its wish of a pass. Further ones are for correlations that had no room."""
        if not number:
            return self._descent.request(self._n_shelves, scanned=self._scans[0])
        if number >= len(self._scans) or self._scan is None:
            return None
        request = self._descent.request(self._n_shelves, scanned=self._scans[number])
        return replace(request, condensing=None)

    def see(self, number: int, tally: Tally) -> None:
        """Take in what was wished for."""
        descent = self._descent
        if not number:
            self._tally, self._scan = tally, None
            objective = descent.objective_of(tally)
            if descent.objective == np.inf and not objective <= 2 * self.outcome.certificate.objective:
                return self.begin(None, np.empty(0, np.uint64), self._taken)  # A wild start.
            if descent.judge(tally):
                most = len(descent.columns) + self._most_entrants(descent.columns)
                self._scan = ColumnScan(self._chain, self.lambda_, tally, most)
        if self._scan is not None:
            self._scan.see(tally, self._passes.catalogue)

    def advance(self, taken: int) -> None:
        """Certify the model that the pass saw, solve for the next, and choose its working set."""
        descent, tally, scan, self._taken = self._descent, self._tally, self._scan, taken
        del self._tally
        self._scan = None
        if scan is not None:
            self._certify(tally, scan.bound)
        certificate = self.outcome.certificate
        if self._plateau.is_reached(certificate.gap, certificate.objective):
            self.stall = f"the last {_PATIENCE[0]} passes gained next to nothing"
        print(" fit %.4g" % self.lambda_, "obj %.12g gap %.2g nnz %d" % (certificate.objective, certificate.relative_gap, len(self.outcome.output.features)), scan is not None, bool(tally.request.condensing)) if __import__("os").environ.get("DBG") else None
        if self.is_finished:
            self.runners_up, self.descent = np.sort(descent.columns["id"]), None
        elif scan is not None:
            self._step(tally, scan)

    def wait(self) -> None:
        """Let go of what the next pass can make again."""
        if self.descent:
            self.descent.model = None

    @property
    def _descent(self) -> Descent:
        assert self.descent is not None
        return self.descent

    @property
    def _scan_bytes(self) -> int:
        return self._passes.scan_bytes(self._scans[0])

    def _certify(self, tally: Tally, bound: float) -> None:
        descent, before = self._descent, self.outcome
        output = descent.columns.output(descent.intercept, self._chain)
        certificate = Certificate(descent.objective, max(bound, 0.0))
        self._gap = certificate.relative_gap
        outcome = Outcome(output, certificate, tally.validation, tally.least_loss)
        self.outcome = outcome.best_with(before)

    def _step(self, tally: Tally, scan: ColumnScan) -> None:
        descent, layout = self._descent, self._descent.layout
        if tally.request.condensing and (expected := self._passes.room().expected_entries(layout)):
            self._crowding = tally.kept_entries / expected
        enough = _ENOUGH * self._tol / self._gap * descent.violation if self._gap < 0.5 else 0.0
        descent.columns["distance"] = -descent.violations(tally)
        if not descent.step(tally, enough, self._passes.work):
            self._crowding *= 1.2  # Threads may not have had even shares.
        nearest = scan.nearest()
        is_new = ~np.isin(nearest["number"], descent.columns["number"][: layout.n_slots])
        is_last = self._gap * descent.contraction**2 <= self._tol and tally.request.condensing
        if descent.model and is_last and not (nearest["distance"][is_new] < -enough).any():
            return
        descent.model = None
        held = descent.columns.take(descent.columns.is_held | descent.terms.free)
        others = nearest.take(~np.isin(nearest["number"], held["number"]))
        margin = max(_LEAST_MARGIN, int(_MARGIN * len(held)))
        count = min(np.count_nonzero(others["distance"] < 0) + margin, self._most_entrants(held))
        descent.regroup(self._arranged(ColumnSet.join([held, others.take(slice(count))])))
        left_out = others["distance"][count : count + 1].tolist()
        threshold = min([*left_out, scan.threshold, descent.layout.threshold])
        self.threshold = threshold if np.isfinite(threshold) else None

    def _most_entrants(self, columns: ColumnSet) -> int:
        most = max(_LEAST_ENTRANTS, _GROWTH * int(columns.is_held.sum()))
        return min(most, self._passes.size // (2 * COLUMN_BYTES))

    def _arranged(self, columns: ColumnSet) -> Layout:
        passes, n_held = self._passes, int(columns.is_held.sum())
        records = COLUMN_BYTES // 2 * (len(columns) + self._most_entrants(columns))
        room = passes.room(self._taken + self._scan_bytes + min(records, passes.size // 4))
        if COLUMN_BYTES * n_held > _MOST_HELD * room.size:
            what = f"a model of {n_held:,} weights"
            raise passes.allocation.refusal(what, 4 * COLUMN_BYTES * n_held, ", or a larger λ")
        is_free = np.isin(columns["id"], self._chain.problem.penalty.free_ids)
        return replace(room, crowding=self._crowding).arrange(columns, is_free)
