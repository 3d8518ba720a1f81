"""The KKT filter of Li et al.: a worker keeps to itself what seems too small to move a weight."""

from collections.abc import Iterator

import numpy as np

from blitz_ooc.columns.base.panel import Panel
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, States
from blitz_ooc.methods.baselines.prox_grad import ProxGrad, proximal_states
from blitz_ooc.rows.base import ScannedBlock
from blitz_ooc.streaming.fits import Fit
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.support import Support

_MARGIN = 0.1  # δ, over λ.


class KktFilter(Method):
    """Proximal gradient on filtered sums. In one process, there is nothing to filter."""

    supports = ProxGrad.supports

    def states(self, job: Job) -> States:
        return proximal_states(job, None if job.problems[0].rows.local else _filtered_scan)


def _filtered_scan(passes: Passes, panel: Panel, fit: Fit, at: Support) -> Iterator[ScannedBlock]:
    problem, rows = fit.problem, fit.problem.rows
    own_sum = float(panel[0].sum()) if problem.intercept else 0.0
    for scanned in passes.scan_own(panel, [problem]):
        statistics = scanned.statistics[rows]
        terms = problem.penalty.on(statistics, fit.strength)
        # Centring sharpens each worker's estimate, and cancels in their sum.
        means = statistics.means - (0 if statistics.centres is None else statistics.centres)
        own = scanned.correlations[0] - own_sum * means
        is_large = terms.pressures(own) > rows.own_total / rows.total * (1 - _MARGIN)
        places = np.flatnonzero(is_large | (at.weights_of(scanned.ids) != 0))
        yield scanned._replace(correlations=rows.reduce_some(own, places)[None])
