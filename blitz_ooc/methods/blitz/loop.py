"""Limited-memory Blitz (§3.6), for any number of problems and values of λ in shared passes."""

from dataclasses import dataclass
from functools import partial

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.regions import REGIONS, capsule
from blitz_ooc.solvers.subsolvers import subsolver_named
from blitz_ooc.streaming.dual_update import DualUpdate
from blitz_ooc.streaming.opening import open_fits
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.planner import Planner
from blitz_ooc.streaming.solves import PoolSolver
from blitz_ooc.streaming.sweeps import Sweeper
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import WorkingSet, open_stream

# While x moves far, rescaling it beats any step from y. So y stays at 0, which needs no product.
PASSES_WITHOUT_Y = 4


@dataclass(frozen=True)
class Blitz(Method):
    """The default method."""

    supports = (
        Need.ANY_SMOOTH_LOSS | Need.ANY_PENALTY | Need.ANY_SUBSOLVER
        | Need.PATH | Need.CV | Need.RESTARTS | Need.CLUSTER
    )  # fmt: skip

    region: str
    subsolver: str
    greedy_rule: str
    greedy_search: str

    def states(self, job: Job) -> States:
        subsolver = subsolver_named(self.subsolver, self.greedy_rule, self.greedy_search)
        blitz = InMemoryBlitz(REGIONS[self.region], subsolver)
        return limited_memory_blitz(job, blitz, *open_stream(job))


def limited_memory_blitz(
    job: Job, blitz: InMemoryBlitz, passes: Passes, working: WorkingSet
) -> States:
    """Yield the state after each pass and the solves that follow it."""
    window, reaches_x = working.allocation.window, blitz.region is capsule
    table = FitTable(job, passes, window, PASSES_WITHOUT_Y if reaches_x else 0)
    planner = Planner(passes, working, job.stop.tol, partial(_distances, reaches_x))
    solver, sweeper = PoolSolver(blitz, working, table), Sweeper(blitz, passes, working, table)

    if not table.resume():
        table.lambda_max, table.chains = open_fits(job, passes, working)
        solver.solve(table.unfinished()[:window], {})
    yield solver.state(unit=table.fits[-1].lambda_)  # The first pass measures at λ = 1.
    while fits := table.unfinished():
        working.make_room(table.n_weights)
        if batch := working.batch(fits):
            sweeper.forget()
            scanned = planner.scan(batch, may_screen=batch == fits)  # y, τ and the working set
            solver.solve(batch, scanned)  # x
            yield solver.state()
        else:  # The support itself does not fit.
            yield sweeper.sweep()


def _distances(reaches_x: bool, update: DualUpdate, widest: float) -> Array:
    """Fits share the pool by the distance of each column over the reach of each fit."""
    return update.distances(reaches_x) * (widest / update.reach)
