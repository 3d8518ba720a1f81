"""Limited-memory Blitz (§3.6), for any number of problems and values of λ in shared passes."""

from collections.abc import Callable
from dataclasses import dataclass

from blitz_ooc.arrays import Array
from blitz_ooc.fitting.job import Job
from blitz_ooc.fitting.method import Method, Need, States
from blitz_ooc.solvers.blitz.loop import InMemoryBlitz
from blitz_ooc.solvers.regions import REGIONS, capsule
from blitz_ooc.solvers.subsolvers import subsolver_named
from blitz_ooc.streaming.dual_update import DualUpdate
from blitz_ooc.streaming.opening import Ranking
from blitz_ooc.streaming.passes import Passes
from blitz_ooc.streaming.planner import Planner
from blitz_ooc.streaming.solves import PoolSolver
from blitz_ooc.streaming.sweeps import Sweeper
from blitz_ooc.streaming.table import FitTable
from blitz_ooc.streaming.working_set import WorkingSet, open_stream, with_large_blocks


@dataclass(frozen=True)
class Rule:
    """How columns are chosen for the pool, and how fits are solved on it."""

    rank: Callable[[DualUpdate, float], Array]  # As `Planner` takes it.
    opening_rank: Ranking | None = None
    screens: bool = True
    solver: type[PoolSolver] = PoolSolver


@dataclass(frozen=True)
class Blitz(Method):
    """The default method."""

    supports = (
        Need.ANY_SMOOTH_LOSS | Need.ANY_PENALTY | Need.ANY_SUBSOLVER
        | Need.COUPLED_ROWS | Need.COUPLED_CLASSES | Need.STAGES
        | Need.PATH | Need.CV | Need.RESTARTS | Need.CLUSTER
    )  # fmt: skip

    region: str
    subsolver: str
    greedy_rule: str
    greedy_search: str

    @property
    def rule(self) -> Rule:
        """Keep the columns that are nearest to the region."""
        return nearest_first(self.region)

    def states(self, job: Job) -> States:
        subsolver = subsolver_named(self.subsolver, self.greedy_rule, self.greedy_search)
        blitz = InMemoryBlitz(REGIONS[self.region], subsolver)
        job = with_large_blocks(job)
        return limited_memory_blitz(job, blitz, self.rule, *open_stream(job))


def limited_memory_blitz(
    job: Job, blitz: InMemoryBlitz, rule: Rule, passes: Passes, working: WorkingSet
) -> States:
    """Yield the state after each pass and the solves that follow it."""
    table = FitTable(job, passes, working, rule.opening_rank, delays_y=blitz.region is capsule)
    planner = Planner(passes, working, table.tol, rule.rank)
    solver, sweeper = rule.solver(blitz, working, table), Sweeper(blitz, passes, working, table)

    if not table.is_resumed:
        solver.solve(table.unfinished()[: working.allocation.window], {})
    yield solver.state(unit=0.0)  # The opening pass ranks by no distance, and so it promises none.
    while fits := table.unfinished():
        working.make_room(table.n_weights)
        if batch := working.batch(fits):
            sweeper.forget()
            may_screen = rule.screens and batch == fits and not table.has_stages
            scanned = planner.scan(batch, may_screen)  # y, τ, the working set
            solver.solve(batch, scanned)  # x
            del scanned  # The budget has room for one pass's vectors.
            yield solver.state()
        else:  # The support itself does not fit.
            yield sweeper.sweep()


def nearest_first(region: str) -> Rule:
    """Fits share the pool by the distance of each column over the reach of each fit."""
    return Rule(lambda each, widest: each.distances(region == "capsule") * (widest / each.reach))
