"""What a pass adds up for one model."""

import copy
import threading
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outcome
from blitz_ooc.losses.base.loss import Loss, Point
from blitz_ooc.methods.tall.arrangement import KeptRoom
from blitz_ooc.methods.tall.chain import TileLosses
from blitz_ooc.methods.tall.columns import ColumnSet
from blitz_ooc.methods.tall.dual.sums import ClassDualSums, DualSums
from blitz_ooc.methods.tall.sums.request import Condensing, Request
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.tiled.chunks import Overflow, RowChunks
from blitz_ooc.rows.tiled.matrix import RowMatrix, triangle_size
from blitz_ooc.rows.tiled.sums import Parcel, Site, Sum, TileRows
from blitz_ooc.rows.tiled.tile import FIGURES, PRODUCT, Selection
from blitz_ooc.runtime.threads import Team
from blitz_ooc.solvers.condensed.solver import KeptRows
from blitz_ooc.streaming.tiling.catalogue import Catalogue

_KEPT_BYTES = 12, 48  # In a parcel: of an entry, and of a row in each output.


class _Shared:
    """What the threads of a request have in common."""

    def __init__(self, folder: Path) -> None:
        self.overflow, self._counting = Overflow(folder), threading.Lock()
        self._touched = np.zeros(2)

    def admits(self, n_rows: int, tail_entries: int, room: KeptRoom) -> bool:
        """Count some kept rows. Whether all are admitted in the end does not depend on timing."""
        with self._counting:
            self._touched += n_rows, tail_entries
            return room.holds(*self._touched)


class PassSums(Sum):
    """The sums that a request asks for, over some tiles."""

    def __init__(self, request: Request, site: Site) -> None:
        self.request, condensing = request, request.condensing
        n_outputs = request.slots.n_outputs
        self._totals = np.zeros(4)  # The loss, its least, the curvature and the weight.
        self._held_out = np.zeros(2)  # As `TileLosses.validate` has them.
        self._touched, self._unseparated = np.zeros(2), np.zeros(1)  # The latter counts tiles.
        self.dual_sum, self.slopes = np.zeros(n_outputs), np.zeros(len(request.weights))
        self.dual = DualSums() if n_outputs == 1 else ClassDualSums(n_outputs)
        width = len(request.scanned or ())  # The figures include the first output's correlations.
        self._figures = np.zeros((width * request.describes, FIGURES))
        self.correlations = np.zeros((n_outputs - request.describes, width))
        self.gram = np.zeros(triangle_size(condensing.n_head + n_outputs) if condensing else 0)
        self._shared: _Shared = site.common.setdefault(id(request), _Shared(site.folder))
        resident = condensing.kept.entries // site.threads if condensing else 0
        self._kept_matrix = RowChunks(resident, self._shared.overflow, request.slots)
        self._kept: list[tuple[RowVectors, Array]] = []  # With their scores.

    @property
    def loss(self) -> float:
        return self._totals.item(0)

    @property
    def least_loss(self) -> float:
        return self._totals.item(1)

    @property
    def curvature_sum(self) -> float:
        return self._totals.item(2)

    @property
    def weight(self) -> float:
        """That of the rows."""
        return self._totals.item(3)

    @property
    def is_separated(self) -> bool:
        return not self._unseparated.item()

    @property
    def touched(self) -> tuple[int, int]:
        """The rows that the tail touches, whether or not they fit, and its entries in them."""
        return int(self._touched[0]), int(self._touched[1])

    def outcome(self, columns: ColumnSet, certificate: Certificate) -> Outcome:
        """Return that of the model that was asked about, which has these columns."""
        request, (score, weight) = self.request, self._held_out.tolist()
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

    def add(self, tile: TileRows, losses: TileLosses | None = None) -> None:
        """`losses` are those of the request's chain, if they are at hand."""
        request, losses = self.request, losses or TileLosses(self.request.chain, tile.vectors)
        loss = losses.loss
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
        self._totals += point.loss, loss.least, point.curvature_sum, loss.rows.total
        self._held_out += losses.validate(scores)
        self.dual_sum += np.ravel(point.dual_sum)
        selection.correlate(point.dual, self.slopes)
        if scanned := request.scanned:
            vectors = list(np.atleast_2d(x))
            if request.describes:
                entries.describe(loss.rows, vectors.pop(0), scanned.start, self._figures)
            for vector, sums in zip(vectors, self.correlations, strict=True):
                entries.correlate(vector, scanned.start, sums)
        if request.condensing:
            self._condense(request.condensing, tile, loss, selection, point)
        self._unseparated += not (request.separates and loss.is_separated(point))

    def arrays(self) -> list[Array]:
        totals = self._totals, self._held_out, self._touched, self._unseparated, self.dual_sum
        of_columns = self.slopes, self._figures, self.correlations, self.gram
        return [*totals, *self.dual.arrays(), *of_columns]

    def parcels(self) -> list[Parcel]:
        """Each has some kept rows."""
        if not (self._kept and self._has_room):
            return []
        self._kept = [(vectors, scores)] = [self._joined()]

        def loaded(rows: slice, load: Callable[[], RowMatrix]) -> tuple[Any, ...]:
            return vectors.take(rows), scores[..., rows], load()

        prices = np.multiply(_KEPT_BYTES, (1, self.request.slots.n_outputs))
        return [
            Parcel(int(prices @ (entries, rows.stop - rows.start)), partial(loaded, rows, load))
            for rows, entries, load in self._kept_matrix.chunks()
        ]

    def unpack(self, content: tuple[RowVectors, Array, RowMatrix]) -> None:
        if self._has_room:  # A view would hold on to the whole message.
            self._kept.append(copy.deepcopy(content[:2]))
            self._kept_matrix.append(content[2])

    def take_parcels(self, other: Self) -> None:
        self._kept += other._kept
        self._kept_matrix.extend(other._kept_matrix)

    def prepare_to_send(self, known: Any) -> None:
        if self.request.sifts:
            self.request.sifts(self, known)

    def take_correlations(self, catalogue: Catalogue) -> Iterator[tuple[range, Array, Array]]:
        """Give up a slice of the catalogue at a time: correlations by output, and any figures."""
        scanned, sums, figures = self.request.scanned or range(0), self.correlations, self._figures
        self.correlations = self._figures = np.empty((0, 0))
        for numbers in catalogue.slices(scanned, n_outputs=self.request.slots.n_outputs):
            some = slice(numbers.start - scanned.start, numbers.stop - scanned.start)
            own = (
                np.vstack([figures[some, PRODUCT], sums[:, some]])
                if len(figures)
                else sums[:, some]
            )
            yield numbers, own, figures[some]

    def take_kept(self, threads: int) -> KeptRows | None:
        """Give up the rows that the tail touches, unless there was no room for them."""
        if not self._has_room:
            return None
        (vectors, scores), matrix, self._kept = self._joined(), self._kept_matrix, []
        del self._kept_matrix
        matrix.team = Team(threads)
        return KeptRows(self.request.chain.of_rows(vectors), matrix, scores)

    @property
    def _has_room(self) -> bool:
        how = self.request.condensing
        return how is not None and how.kept.holds(*self.touched)

    def _joined(self) -> tuple[RowVectors, Array]:
        none = np.empty(self.request.slots.shape(0))
        scores = np.concatenate([none, *(part[1] for part in self._kept)], axis=-1)
        return RowVectors.joined([part[0] for part in self._kept]), scores

    def _condense(
        self, how: Condensing, tile: TileRows, loss: Loss, selection: Selection, point: Point
    ) -> None:
        weights, n_rows = loss.rows.weights, loss.rows.n_rows
        matrix, bend = selection.by_rows(n_rows, how.n_slots), loss.bend(point, how.floor)
        if how.n_slots > how.n_head:
            lengths = selection.row_lengths(range(how.n_head, how.n_slots), n_rows)
            rows = np.flatnonzero(lengths if weights is None else lengths * (weights > 0))
            # A solve reads them hundreds of times, and in runs of one length that is twice as fast.
            rows = rows[np.diff(matrix.indptr)[rows].argsort(kind="stable")]
            bend.weights[rows], tail = 0, int(lengths[rows].sum())
            self._touched += len(rows), tail
            if self._shared.admits(len(rows), tail, how.kept):
                vectors = RowVectors(tile.vectors.labels, weights, tile.vectors.offsets)
                self._kept.append((vectors.take(rows), point.scores.take(rows, axis=-1)))
                self._kept_matrix.add(matrix, rows)
        matrix.add_gram(bend, selection.slots.outputs[: how.n_head], self.gram)
