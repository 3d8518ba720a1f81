"""The baselines of §3.7: proximal gradient with backtracking, plain or with the KKT filter.

Each iteration is a pass over the tall plan's tiles that sums the gradient in all features. To be
at their best, they work on standardised and centred features, and have FISTA's momentum with
adaptive restarts and a step that may grow again. Like the paper's, they screen nothing.
"""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.fitting.state import State
from blitz_ooc.methods.fista import Fista
from blitz_ooc.methods.tall.null import NullModel
from blitz_ooc.methods.tall.opening import lambda_max, open_chains
from blitz_ooc.methods.tall.passes import TallPasses
from blitz_ooc.methods.tall.sums.model import PassSums
from blitz_ooc.store import Store

# Given the passes, a null model and λ, it returns what workers are to do to their gradients.
Filter = Callable[[TallPasses, NullModel, float], Callable[[PassSums, Any], None]]


@dataclass(frozen=True)
class ProxGrad(Method):
    """Sums the whole gradient in every pass."""

    supports = Need.BASELINE | Need.ANY_SMOOTH_LOSS | Need.RESTARTS | Need.CLUSTER
    supports |= Need.ANY_PENALTY & ~Need.FREE_COLUMNS
    is_tiled = True

    class_weight: str | None

    def states(self, job: Job) -> States:
        return proximal_states(job, bool(self.class_weight), None)


def proximal_states(job: Job, balances_classes: bool, make_filter: Filter | None) -> States:
    """Solve one problem after another."""
    assert isinstance(job.source, Store)
    with ExitStack() as files:
        passes = TallPasses(job, job.source, files)
        nulls, _ = open_chains(job, job.source, passes, balances_classes, NullModel, screens=False)
        lambda_ = (lambdas := job.grid.lambdas(greatest := lambda_max(nulls))).item()
        sifts = make_filter and make_filter(passes, nulls[0], lambda_)
        fits = [Fista(null, lambda_, passes, job.stop.tol, sifts) for null in nulls]
        starts = job.starts
        if saved := job.checkpoint and job.checkpoint.load():
            for fit, outcome in zip(fits, saved.outcomes[0], strict=True):
                fit.outcome = outcome.best_with(fit.outcome)
            starts = [fit.outcome.outputs for fit in fits]

        def state() -> State:
            return State(
                passes=passes.count,
                lambda_max=greatest if job.problems[0].penalty.has_lambda_max else None,
                lambdas=lambdas,
                outcomes=[[fit.outcome for fit in fits]],
                resident_columns=0,
                scan_seconds=passes.seconds,
                stall=next((fit.stall for fit in fits if fit.stall), None),
            )

        if not any(job.starts) or all(fit.is_finished for fit in fits):
            yield state()
        for fit, start in zip(fits, starts, strict=True):
            yield from (state() for _ in fit.iterations(start))
