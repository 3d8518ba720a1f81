"""One problem of a job, over rows that come a tile at a time."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.losses.base.loss import Loss
from blitz_ooc.penalties.base.penalty import ColumnStatistics
from blitz_ooc.penalties.base.separable import SeparableTerms
from blitz_ooc.penalties.base.stage import Stage
from blitz_ooc.penalties.l1 import L1
from blitz_ooc.problem import Problem
from blitz_ooc.rows.base import RowVectors
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.rows.tiled.weighting import Weighting
from blitz_ooc.solvers.condensed.groups import CondensedGroups
from blitz_ooc.solvers.condensed.solver import Condensed, KeptRows


@dataclass(frozen=True, eq=False)
class Chain:
    """`problem` has the distinct labels in place of rows. `whole` weights every row.

    Here each column has a term of its own. `groups/` has the chain in which some share one.
    """

    problem: Problem
    weighting: Weighting
    whole: Weighting

    @property
    def share(self) -> float:
        """The share of λ that the chain's rows take."""
        return self.problem.share_at(self.weighting.total / self.whole.total)

    @cached_property
    def free_ids(self) -> Array:
        """The ids of the features that are not penalised."""
        return self.problem.free_ids

    @cached_property
    def unpenalised(self) -> "Chain":
        """All that a pass needs. A penalty's tables are too long to send each time."""
        problem = replace(self.problem, penalty=L1(), stage=None)
        return Chain(problem, self.weighting, self.whole)

    def at_stage(self, stage: Stage | None) -> "Chain":
        """Return the chain of a later stage, in which no columns share a term."""
        if stage is None:
            return self
        return Chain(self.problem.at_stage(stage), self.weighting, self.whole)

    def terms(self, statistics: ColumnStatistics, lambda_: float) -> SeparableTerms:
        """Return the penalty on some columns, whose ids ascend, in every output."""
        terms = self.problem.terms(statistics, lambda_ * self.share)
        assert isinstance(terms, SeparableTerms)
        return terms

    @property
    def widest(self) -> int:
        """The most columns that are tied together in one term."""
        return 0

    @property
    def scan_bytes(self) -> int:
        """What a scan takes for such terms."""
        return 0

    def are_tied(self, ids: Array) -> Array:
        """Mark their columns, which stay in a working set even if it has no slot for them."""
        return np.zeros(len(ids), bool)

    def entrants(self, ids: Array, is_chosen: Array, n_violators: int) -> Array:
        """Round a choice among some columns, of which the violators come first, to whole terms."""
        return is_chosen

    def condensed(
        self, gram: Array, tail: range, kept: KeptRows, terms: SeparableTerms, floor: float
    ) -> Condensed | CondensedGroups:
        """Return the subproblem of a working set, whose head ends where its `tail` starts."""
        return Condensed(gram, tail.start, kept, terms.take(slice(tail.stop)), floor)

    def of_rows(self, vectors: RowVectors) -> Problem:
        """Return the problem of some rows alone, as they are weighted there."""
        rows = ResidentRows(len(vectors.labels), vectors.weights)
        return replace(self.problem, vectors=vectors, rows=rows, fold_of=None)


class TileLosses:
    """A chain's loss on one tile, which its fits at all values of λ share."""

    def __init__(self, chain: Chain, vectors: RowVectors) -> None:
        self.chain, self.vectors = chain, vectors
        self.loss = chain.problem.loss_of(vectors, chain.weighting.of(vectors))

    def validate(self, scores: Array) -> tuple[float, float]:
        """Return the score of the held-out rows times their weight, and that weight."""
        if self.chain.weighting.fold is None:
            return 0.0, 0.0
        places, loss = self._held_out
        return (total := loss.rows.total) and total * loss.score(
            scores.take(places, axis=-1)
        ), total

    @cached_property
    def _held_out(self) -> tuple[Array, Loss]:
        places = np.flatnonzero(self.vectors.folds == self.chain.weighting.fold)
        some = self.vectors.take(places)
        return places, self.chain.problem.loss_of(some, self.chain.whole.of(some))
