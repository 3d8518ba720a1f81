"""What a pass adds up for one model."""

import itertools
import math
import threading
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.methods.tall.arrangement import KeptRoom
from blitz_ooc.methods.tall.chain import Chain, TileLosses
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.dual.step import NewtonStep
from blitz_ooc.methods.tall.dual.sums import ClassDualSums, DualSums
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.tiled.chunks import Overflow, RowChunks
from blitz_ooc.rows.tiled.matrix import triangle_size
from blitz_ooc.rows.tiled.rows import TiledRows, TileRows
from blitz_ooc.rows.tiled.slots import Slots
from blitz_ooc.rows.tiled.tile import FIGURES, PRODUCT, Selection
from blitz_ooc.solvers.condensed.solver import KeptRows
from blitz_ooc.streaming.tiling.catalogue import Catalogue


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


class _Shared:
    """What the threads of a request have in common."""

    def __init__(self, rows: TiledRows) -> None:
        self.threads, self.overflow = rows.threads, Overflow(rows.tiles.file.folder)
        self.kept_rows = self.tail_entries = 0
        self._counting = threading.Lock()

    def admits(self, n_rows: int, tail_entries: int, room: KeptRoom) -> bool:
        """Count some kept rows. Whether all are admitted in the end does not depend on timing."""
        with self._counting:
            self.kept_rows += n_rows
            self.tail_entries += tail_entries
            return self.kept_rows <= room.n_rows and self.tail_entries <= room.tail_entries


class PassSums:
    """The sums that a request asks for, over some tiles."""

    def __init__(self, request: Request, shared: _Shared) -> None:
        self.request, condensing = request, request.condensing
        n_outputs = request.slots.n_outputs
        self.loss = self.least_loss = self.curvature_sum = 0.0  # As in a `Point`.
        self.dual_sum = np.zeros(n_outputs)
        self._held_out = 0.0, 0.0  # As `TileLosses.validate` has them.
        self.slopes, self.is_separated = np.zeros(len(request.weights)), True
        self.dual = DualSums() if n_outputs == 1 else ClassDualSums(n_outputs)
        width = len(request.scanned or ())  # The figures include the first output's correlations.
        self._figures = np.zeros((width * request.describes, FIGURES))
        self._correlations = np.zeros((n_outputs - request.describes, width))
        self.gram = np.zeros(triangle_size(condensing.n_head + n_outputs) if condensing else 0)
        resident = condensing.kept.entries // shared.threads if condensing else 0
        self._kept_matrix = RowChunks(resident, shared.overflow, request.slots)
        self._shared = shared
        self._kept: list[tuple[RowVectors, Array]] | None = []  # None once they do not fit.

    @property
    def touched(self) -> tuple[int, int]:
        """The rows that the tail touches, whether or not they fit, and its entries in them."""
        return self._shared.kept_rows, self._shared.tail_entries

    def outcome(self, columns: ColumnSet, certificate: Certificate) -> Outcome:
        """Return that of the model that was asked about, which has these columns."""
        request, (score, weight) = self.request, self._held_out
        outputs = columns.outputs(request.intercepts)
        outcome = Outcome.of(request.chain.problem, outputs, certificate, score / (weight or 1))
        return replace(outcome, least_loss=self.least_loss)

    def centred(self, correlations: Array, columns: ColumnStatistics) -> Array:
        """Return the correlations of the columns less their means, if there is an intercept."""
        if self.request.chain.problem.intercept:
            correlations = correlations - np.outer(
                self.dual.totals, columns.means - columns.centres
            )
        return correlations.ravel()

    def add(self, tile: TileRows, losses: TileLosses) -> None:
        request, loss = self.request, losses.loss
        entries = tile.shelves[request.n_shelves - 1]
        selection = entries.select(request.slots)
        scores = selection.scores(request.weights, request.intercepts, loss.rows.n_rows)
        values, slopes, curvatures = loss.derivatives(scores)
        x = slopes  # They are weighted below, in place.
        if request.step is not None:
            x = request.step.slopes(loss, selection, scores, slopes)
            self.dual.add(loss, x, loss.row_conjugates(x.copy()), scores, curvatures)
            loss.rows.weigh(x)
        elif request.scanned is not None:  # Fenchel and Young's equality gives the conjugates.
            products = x * scores if x.ndim == 1 else np.einsum("ki,ki->i", x, scores)
            self.dual.add(loss, x, products - values, scores, curvatures)
        point = loss.point_of(scores, *map(loss.rows.weigh, (values, slopes, curvatures)))
        self._add_totals(point, loss.least, losses.validate(scores))
        selection.correlate(point.dual, self.slopes)
        if scanned := request.scanned:
            vectors = list(np.atleast_2d(x))
            if request.describes:
                entries.describe(loss.rows, vectors.pop(0), scanned.start, self._figures)
            for vector, sums in zip(vectors, self._correlations, strict=True):
                entries.correlate(vector, scanned.start, sums)
        if request.condensing:
            self._condense(request.condensing, tile, loss, selection, point)
        self.is_separated &= request.separates and loss.is_separated(point)

    def merge(self, other: Self) -> None:
        self._add_totals(other, other.least_loss, other._held_out)
        self.slopes += other.slopes
        self._figures += other._figures
        self._correlations += other._correlations
        self.gram += other.gram
        self.dual.merge(other.dual)
        self.is_separated &= other.is_separated
        self._kept = None if self._kept is None or other._kept is None else self._kept + other._kept
        self._kept_matrix.extend(other._kept_matrix)

    def take_correlations(self, catalogue: Catalogue) -> Iterator[tuple[range, Array, Array]]:
        """Give up a slice of the catalogue at a time: correlations by output, and any figures."""
        scanned, sums, figures = self.request.scanned or range(0), self._correlations, self._figures
        self._correlations = self._figures = np.empty((0, 0))
        for numbers in catalogue.slices(scanned, n_outputs=self.request.slots.n_outputs):
            some = slice(numbers.start - scanned.start, numbers.stop - scanned.start)
            own = (
                np.vstack([figures[some, PRODUCT], sums[:, some]])
                if len(figures)
                else sums[:, some]
            )
            yield numbers, own, figures[some]

    def take_kept(self) -> KeptRows | None:
        """Give up the rows that the tail touches, unless there was no room for them."""
        if self._kept is None:
            return None
        problem = self.request.chain.of_rows(RowVectors.joined([part[0] for part in self._kept]))
        none = np.empty(self.request.slots.shape(0))
        scores = np.concatenate([none, *(part[1] for part in self._kept)], axis=-1)
        matrix, self._kept = self._kept_matrix, None
        del self._kept_matrix
        return KeptRows(problem, matrix, scores)

    def _add_totals(self, some: Point | Self, least: float, held_out: tuple[float, float]) -> None:
        self.loss += some.loss
        self.least_loss += least
        self.dual_sum += np.ravel(some.dual_sum)
        self.curvature_sum += some.curvature_sum
        self._held_out = self._held_out[0] + held_out[0], self._held_out[1] + held_out[1]

    def _condense(
        self, how: Condensing, tile: TileRows, loss: Loss, selection: Selection, point: Point
    ) -> None:
        weights, n_rows = loss.rows.weights, loss.rows.n_rows
        matrix, bend = selection.by_rows(n_rows, how.n_slots), loss.bend(point, how.floor)
        if how.n_slots > how.n_head:
            lengths = selection.row_lengths(range(how.n_head, how.n_slots), n_rows)
            rows = np.flatnonzero(lengths if weights is None else lengths * (weights > 0))
            bend.weights[rows], tail = 0, int(lengths[rows].sum())
            if not self._shared.admits(len(rows), tail, how.kept) or self._kept is None:
                self._kept = None
            else:
                vectors = RowVectors(tile.vectors.labels, weights, tile.vectors.offsets)
                self._kept.append((vectors.take(rows), point.scores.take(rows, axis=-1)))
                self._kept_matrix.add(matrix, rows)
        matrix.add_gram(bend, selection.slots.outputs[: how.n_head], self.gram)


class _AllSums:
    def __init__(self, requests: Sequence[Request], shared: Sequence[_Shared]) -> None:
        self.each = list(map(PassSums, requests, shared))
        self._by_chain = sorted(self.each, key=lambda sums: id(sums.request.chain))

    def add(self, tile: TileRows) -> None:
        with np.errstate(over="ignore", invalid="ignore"):  # A wild model is simply not taken.
            wanted = (each for each in self._by_chain if tile.number % each.request.stride == 0)
            for chain, results in itertools.groupby(wanted, lambda each: each.request.chain):
                losses = TileLosses(chain, tile.vectors)
                for sums in results:
                    sums.add(tile, losses)

    def merge(self, other: Self) -> None:
        for own, theirs in zip(self.each, other.each, strict=True):
            own.merge(theirs)


def add_up(rows: TiledRows, requests: Sequence[Request]) -> list[PassSums]:
    """Serve the requests in one pass."""
    n_shelves = max(request.n_shelves for request in requests)
    stride = math.gcd(*(request.stride for request in requests))
    shared = [_Shared(rows) for _ in requests]
    return rows.sum(lambda: _AllSums(requests, shared), n_shelves, stride).each
