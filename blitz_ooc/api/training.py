"""What every kind of fit shares: opening the data, running a job, and making its models."""

import hashlib
import json
import math
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.api.methods import method_for
from blitz_ooc.api.objective import Objective
from blitz_ooc.api.plan import FitPlan, choose_plan, tall_bytes
from blitz_ooc.api.sources import as_store, open_source
from blitz_ooc.arrays import Array
from blitz_ooc.cluster import Cluster, Costs
from blitz_ooc.columns import ColumnSource
from blitz_ooc.duality import Certificate
from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.fitting.allocation import can_read_rows
from blitz_ooc.fitting.checkpoint import Checkpoint
from blitz_ooc.fitting.folds import Folds
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.fitting.job import Job, Stopping
from blitz_ooc.fitting.method import Method, drive
from blitz_ooc.fitting.state import State
from blitz_ooc.model import Model, Report
from blitz_ooc.model.linear import as_model
from blitz_ooc.model.naming import named
from blitz_ooc.model.renumber import renumbered
from blitz_ooc.options import FitOptions
from blitz_ooc.problem import Problem
from blitz_ooc.progress import Listener, Progress
from blitz_ooc.rows.resident import ResidentRows
from blitz_ooc.runtime.files import blaming
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import Budget
from blitz_ooc.runtime.scratch import has_room
from blitz_ooc.runtime.threads import default_threads
from blitz_ooc.store import Store
from blitz_ooc.version import __version__

_CHECKPOINT_VERSION = 4
_FACTOR_BYTES = 24  # An id, its copy and its factor.


@dataclass(frozen=True, eq=False)
class Training:
    """An open source of columns, with the objective and the method that the options name."""

    source: ColumnSource
    objective: Objective
    method: Method
    grid: Grid
    listener: Listener
    scratch: Path
    stop: Stopping
    warm_start: Model | None
    tiled: Store | None  # For the tall plan, the source as a store.
    may_widen: bool  # Whether that was chosen only for its speed.
    cluster: Cluster | None = None
    folds: Folds | None = None
    resident_cap: int | None = None

    def run(self) -> tuple[State, list[Model]]:
        """Return the last state, and at each λ the model of all rows."""
        state, status = self.solve()
        models = [self.model(state, status, row) for row in range(len(state.lambdas))]
        return state, named(models, self.source)

    def solve(self) -> tuple[State, str]:
        """Return the last state, and the status that the job ended with."""
        problems = self.objective.all_problems(self.folds)
        job, options = self._job(problems), self.objective.options
        if (folder := options.checkpoint) is not None:
            job = replace(job, checkpoint=Checkpoint(folder, self._key(problems)))
        read_before = self.source.bytes_read
        state, status = drive(job, self.method, options.solver, self.listener)
        if status == "stalled" and self.may_widen:
            log.info("plan: wide, which also fits, and can factorise nearly dependent columns")
            return self._widened().solve()
        if state.bytes_read is None:
            state = replace(state, bytes_read=self.source.bytes_read - read_before)
        return state, status

    def with_folds(self, deal: Array | tuple[int, int], shares_lambda: bool = True) -> "Training":
        """Add folds: those of each row, or a number of them and a seed."""
        objective = replace(self.objective, shares_lambda=shares_lambda)
        n_rows = self.source.shape.n_rows
        if not isinstance(deal, tuple) and len(deal) != n_rows:
            raise OptionError(f"fold_of_row must hold a fold's number for each of {n_rows} rows")
        rows = (self.tiled or objective).row_blocks
        return replace(self, objective=objective, folds=Folds(rows, objective.strata, deal))

    def with_dense_start(self) -> "Training":
        """Try least squares on a dense copy first, if that is small."""
        from blitz_ooc.methods.dense.method import DenseFirst

        return self if self.tiled else replace(self, method=DenseFirst(self.method))

    def without_penalty(self) -> "Training":
        """Give every feature a penalty factor of 0."""
        size = _FACTOR_BYTES * self.source.shape.n_columns
        Budget(self.objective.options.mem).reserve(size, "fit every feature with no penalty")
        blocks = self.source.scan(lambda _: None, 1)
        ids = np.concatenate([np.empty(0, np.uint64), *(block.ids.copy() for block, _ in blocks)])
        penalty = replace(self.objective.penalty, factors=(ids, np.zeros(len(ids))))
        return replace(self, objective=replace(self.objective, penalty=penalty))

    def with_rows(self, n_weightings: int) -> "Training":
        """Read the rows, unless the method would refuse the budget for so many weightings."""
        budget = Budget(self.objective.options.mem)
        if not can_read_rows(budget, self.source.shape.n_rows, n_weightings):
            self._reserve(n_weightings)
        return replace(self, objective=self.objective.with_rows(self.source))

    def _reserve(self, n_weightings: int) -> None:
        """A method reserves before it reads. Given no memory at all, it says how much it needs."""
        objective = self.objective
        problems = objective.problems(objective.rows())
        weightings = [ResidentRows(len(objective.vectors.labels)) for _ in range(n_weightings)]
        job = self._job([replace(one, rows=each) for each in weightings for one in problems])
        try:
            next(self.method.states(replace(job, budget=Budget(0))))
        except BudgetError as refusal:
            job.budget.reserve(refusal.least_bytes - job.budget.used, "fit this data")

    def _widened(self) -> "Training":
        objective = self.objective.with_rows(self.source)
        method = method_for(objective.options, None, objective)
        return replace(self, objective=objective, method=method, tiled=None, may_widen=False)

    @property
    def _threads(self) -> int:
        """A cluster's client solves while the workers wait, so it may take as many as they have."""
        if (cluster := self.cluster) is None:
            return self.objective.options.threads or default_threads()
        return int(min(default_threads(), cluster.threads * cluster.most_workers))

    def _job(self, problems: Sequence[Problem]) -> Job:
        options, objective = self.objective.options, self.objective
        start = None if self.warm_start is None else renumbered(self.warm_start, self.source)
        starts = objective.starts(start)
        return Job(
            source=self.tiled or self.source,
            problems=problems,
            grid=self.grid,
            stop=self.stop,
            budget=Budget(options.mem),
            threads=self._threads,
            scratch=self.scratch,
            keeps_scratch=options.scratch is not None,
            starts=starts * (len(problems) // len(starts)),
            runners_up=None if start is None else start.runners_up,
            folds=self.folds,
            cluster=self.cluster,
            resident_cap=self.resident_cap,
        )

    def model(self, state: State, status: str, row: int) -> Model:
        """Return the model of all rows at one λ. It has yet to be `named`."""
        source, objective, options = self.source, self.objective, self.objective.options
        outcomes = state.outcomes[row][: len(objective.positive_classes)]
        outputs = [output for outcome in outcomes for output in outcome.outputs]
        certificate = sum((outcome.certificate for outcome in outcomes), Certificate(0.0))
        # A λ is only as converged as its folds are.
        gaps = [outcome.progress for outcome in state.outcomes[row]]
        report = Report(
            status="converged" if all(gap <= options.tol for gap in gaps) else status,
            objective=sum(outcome.objective for outcome in outcomes),
            duality_gap=certificate.gap,
            relative_gap=certificate.relative_gap,
            lambda_=float(state.lambdas[row]),
            lambda_max=state.lambda_max,
            n_nonzero=sum(len(output.features) for output in outputs),
            passes=state.passes,
            bytes_read=state.bytes_read or 0,
            seconds=self.stop.seconds,
            solver=options.solver,
            gap_of=objective.gap_of,
            **Costs.of(self.cluster)._asdict(),
        )
        provenance: dict[str, Any] = {
            "version": __version__,
            "fingerprint": source.fingerprint if isinstance(source, Store) else None,
            "options": options.as_dict(),
        }
        if isinstance(source, Store) and source.manifest.sum_duplicates:
            provenance["sum_duplicates"] = True
        problem = objective.describe(report.lambda_)
        width = source.shape.max_feature_id
        return Model(
            problem, objective.class_names, width, outputs, report, provenance, state.runners_up
        )

    def _key(self, problems: Sequence[Problem]) -> str:
        """Return a digest of all that a checkpoint's meaning depends on."""
        options = self.objective.options
        method = (options.solver, "tall" if self.tiled else self.objective.has_rows)
        settings = (method, options.step_size, options.seed, len(problems))
        text = (_CHECKPOINT_VERSION, self.source.fingerprint, self.objective.describe(0), self.grid)
        digest = hashlib.sha256(repr((text, settings)).encode())
        masks = [problem.rows.held_out for problem in problems]
        for array in (*self.objective.penalty.tables, *masks):
            digest.update(b"" if array is None else array.tobytes())
        digest.update(self.folds.digest if self.folds and self.tiled else b"")
        return digest.hexdigest()


@contextmanager
def training(
    data: Any,
    options: FitOptions,
    grid: Grid,
    progress: Listener | None,
    client: Any,
    beside: Any,
    n_folds: int = 0,
) -> Iterator[Training]:
    """Open the data and the trace. Working files go in the folder of `beside` by default."""
    seconds = math.inf if options.max_seconds is None else options.max_seconds
    stop = Stopping(options.tol, options.max_passes or math.inf, seconds)
    # What can be refused without the data is refused at once.
    is_tiled = method_for(options, client).is_tiled
    start = None if options.warm_start is None else as_model(options.warm_start, options.mem)
    scratch = options.scratch or (Path() if beside is None else Path(beside).parent)
    is_forced = is_tiled and options.plan != "tall"
    if (is_forced or options.cluster_flag(client)) and not (
        options.scratch or has_room(scratch, 0)
    ):
        scratch = Path(tempfile.gettempdir())  # These ask for no plan, and may have no output.
    with ExitStack() as stack:
        source, cluster = stack.enter_context(open_source(data, options)), None
        if options.cluster_flag(client):
            cluster = stack.enter_context(_cluster_for(source, options, client, scratch))
            if options.mem is None or cluster.mem < Budget(options.mem).total:
                options = replace(options, mem=cluster.mem)
        n_weightings, objective = (
            1 + min(n_folds, source.shape.n_rows),
            Objective.of(source, options),
        )
        plan, tiled = FitPlan.TALL, None
        if not is_tiled:
            plan = choose_plan(source, objective, client, n_weightings, scratch)
        method = method_for(options, client, objective, tall=plan is not FitPlan.WIDE)
        if method.is_tiled:
            least = partial(tall_bytes, n_weightings=n_weightings, n_outputs=objective.n_outputs)
            tiled = stack.enter_context(as_store(source, replace(options, scratch=scratch), least))
        listener = stack.enter_context(tracing(options.trace, progress))
        run = Training(
            source, objective, method, grid, listener, scratch, stop, start, tiled,
            may_widen=plan is FitPlan.TALL_FIRST, cluster=cluster,
        )  # fmt: skip
        yield run if method.is_tiled else run.with_rows(n_weightings)


def _cluster_for(
    source: ColumnSource, options: FitOptions, client: Any, scratch: Path
) -> AbstractContextManager[Cluster]:
    from blitz_ooc.distributed.opening import open_cluster

    if not isinstance(source, Store):
        raise OptionError(
            "a cluster's workers read a store, not a matrix; make one with "
            "convert((X, y), path, segment_rows=...), and fit that"
        )
    return open_cluster(options, client, scratch)


@contextmanager
def tracing(path: Path | None, progress: Listener | None) -> Iterator[Listener]:
    """Yield a listener that writes the trace, and passes each event on.

    A trace is a log, to be followed as it grows, so it is not written atomically.
    """
    with ExitStack() as stack:
        trace = None if path is None else stack.enter_context(path.open("w", encoding="utf-8"))

        def listener(event: Progress) -> None:
            if trace is not None:
                figures = {name: value for name, value in vars(event).items() if name != "support"}
                with blaming(trace.name):
                    print(json.dumps(figures), file=trace, flush=True)
            if progress is not None:
                progress(event)

        yield listener
