"""The KKT filter of Li et al.: a worker keeps to itself what seems too small to move a weight."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, States
from blitz_ooc.methods.baselines.prox_grad import ProxGrad, proximal_states
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.streaming.tiling.catalogue import SLICE
from blitz_ooc.streaming.tiling.spread import SpreadCopy

_MARGIN = 0.1  # δ, over λ.
# A worker keeps three figures in float32, and their pickle. The copies on the way there take as
# much again, from what is left to the fits, which have not begun.
_COLUMN_BYTES = 2 * 12


@dataclass(frozen=True)
class KktFilter(Method):
    """Proximal gradient on filtered sums. In one process, there is nothing to filter."""

    supports, is_tiled = ProxGrad.supports, True

    class_weight: str | None

    def states(self, job: Job) -> States:
        return proximal_states(job, bool(self.class_weight), _filter if job.cluster else None)


def _filter(passes: TallPasses, null: NullModel, lambda_: float) -> Callable[[PassSums, Any], None]:
    """Tell the workers each column's mean, and the range of gradients that move nothing."""
    catalogue, chain = passes.catalogue, null.chain
    passes.set_aside(_COLUMN_BYTES * catalogue.n_columns, "the KKT filter's bounds")
    table = np.empty((3, catalogue.n_columns), np.float32)
    for numbers in catalogue.slices(range(catalogue.n_columns)):
        statistics = catalogue.statistics(chain.weighting, numbers)
        terms, ones = chain.terms(statistics, lambda_), np.ones(len(numbers))
        means = (statistics.means - statistics.centres) * chain.problem.intercept
        with np.errstate(divide="ignore", over="ignore"):
            limits = (sign / terms.pressures(sign * ones) for sign in (-1, 1))
            table[:, numbers.start : numbers.stop] = means, *limits
    assert isinstance(passes.copy, SpreadCopy)
    passes.copy.remember(table)
    return _sift


def _sift(sums: PassSums, table: Array) -> None:
    """Centring sharpens each worker's estimate, and cancels in their sum."""
    scanned = sums.request.scanned or range(0)
    share = (1 - _MARGIN) * sums.weight / sums.request.chain.weighting.total
    for first in range(0, len(scanned), SLICE):
        own = sums.correlations[0, first : first + SLICE]
        means, least, greatest = table[:, scanned.start + first :][:, : len(own)]
        own -= sums.dual_sum[0] * means
        with np.errstate(invalid="ignore"):  # A worker's rows may have no weight.
            own *= (own < share * least) | (own > share * greatest)
