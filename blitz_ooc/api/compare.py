"""Running several solvers on one problem, under one budget and one set of stopping rules."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any, NoReturn

import numpy as np

from blitz_ooc.api.fit import fit
from blitz_ooc.api.methods import method_for
from blitz_ooc.api.signatures import takes
from blitz_ooc.api.sources import open_source, with_traits
from blitz_ooc.api.training import tracing
from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.source import WrappedSource
from blitz_ooc.errors import BudgetError, OptionError
from blitz_ooc.model import Model, Report
from blitz_ooc.options import FitOptions
from blitz_ooc.progress import Listener, Progress
from blitz_ooc.runtime.log import log

_ON_ONE_MACHINE = ("blitz", "strong", "cd", "adarda")
_ON_A_CLUSTER = ("blitz", "prox-grad", "kkt-filter")
_ADARDA_STEPS = (0.1, 1.0, 10.0, 100.0)
_ADARDA_PASSES = 30  # Unless a limit is given: it seldom reaches a tolerance.
_REFERENCE_SHARE = 0.01  # Of the tolerance.


@dataclass(frozen=True, eq=False)
class Run:
    """One solver's report, and its curves: each has a value for each progress event.

    `precision` and `recall` are those of the features with a weight, against the optimum's.
    Only the run with the least objective keeps its `model`, so that all have the same memory.
    """

    label: str
    report: Report
    model: Model | None
    seconds: Array
    passes: Array
    bytes_exchanged: Array  # NaN on one machine.
    objective: Array
    suboptimality: Array  # Relative, over the least objective found.
    precision: Array  # NaN while there is no weight.
    recall: Array


@takes(FitOptions)
def compare(
    data: Any,
    *,
    solvers: Sequence[str] | None = None,
    offsets: Any = None,
    events: Any = None,
    progress: Listener | None = None,
    client: Any = None,
    beside: str | PathLike[str] | None = None,
    **keywords: Any,
) -> list[Run]:
    """Run each solver in turn, after a tighter fit by Blitz that stands for the optimum.

    AdaRDA runs at four step sizes, unless `step_size` is given. Other arguments are `fit`'s.
    """
    options, data = FitOptions.from_keywords(**keywords), with_traits(data, offsets, events)
    if options.solver != FitOptions.solver or options.checkpoint is not None:
        raise OptionError("compare takes --solvers in place of --solver, and no --checkpoint")
    is_spread = bool(options.cluster_flag(client))
    if options.plan == "tall" and not is_spread:
        raise OptionError("compare does not support --plan tall, as the baselines do not")
    names = solvers or (_ON_A_CLUSTER if is_spread else _ON_ONE_MACHINE)
    common = keywords | {"client": client, "beside": beside, "trace": None}
    entrants = {label: common | own for label, own in _entrants(names, options, keywords)}
    if not is_spread:
        _rehearse(data, options, [common, *entrants.values()])
    with tracing(options.trace, progress) as listener:
        optimum, support = _reference(data, common, options.tol, progress)
        runs: list[Run] = []
        for label, settings in entrants.items():
            runs.append(_run(data, label, settings, support, listener))
            best = min(runs, key=lambda run: run.report.objective)
            runs = [run if run is best else replace(run, model=None) for run in runs]
    optimum = min(optimum, best.report.objective)
    return [replace(run, suboptimality=(run.objective - optimum) / (optimum or 1)) for run in runs]


def _entrants(
    names: Sequence[str], options: FitOptions, keywords: dict[str, Any]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each run's label and its own options."""
    has_limit = options.max_passes is not None or options.max_seconds is not None
    for name in names.split(",") if isinstance(names, str) else names:
        own: dict[str, Any] = {"solver": name}
        if name in ("cd", "adarda"):  # They have no subproblems.
            own["subsolver"] = FitOptions.subsolver
        if name != "adarda":
            yield name, own
            continue
        own |= {} if has_limit else {"max_passes": _ADARDA_PASSES}
        for step in (options.step_size,) if "step_size" in keywords else _ADARDA_STEPS:
            yield f"adarda {step:g}", own | {"step_size": step}


def _reference(
    data: Any, settings: dict[str, Any], tol: float, progress: Listener | None
) -> tuple[float, Array]:
    """Return the optimal objective, and the ids of the features with a weight."""

    def listener(event: Progress) -> None:
        if progress is not None:
            progress(replace(event, solver="reference"))

    tighter: dict[str, Any] = {"tol": _REFERENCE_SHARE * tol, "max_passes": None}
    model = fit(data, progress=listener, **settings | tighter).model
    if model.report.relative_gap > tol:
        log.warning("the curves are against a fit whose gap is %.1e", model.report.relative_gap)
    support = np.unique(np.concatenate([output.features for output in model.outputs]))
    return model.report.objective, support


def _run(
    data: Any, label: str, settings: dict[str, Any], support: Array, listener: Listener
) -> Run:
    points = []

    def record(event: Progress) -> None:
        assert event.support is not None
        right = np.count_nonzero(np.isin(support, event.support, assume_unique=True))
        precision = right / len(event.support) if len(event.support) else None
        recall = right / len(support) if len(support) else None
        costs = (event.seconds, event.passes, event.bytes_exchanged)
        points.append((*costs, event.objective, None, precision, recall))
        listener(replace(event, solver=label))

    result = fit(data, progress=record, **settings)
    return Run(label, result.report, result.model, *np.array(points, float).T)


class _Accepted(Exception):
    """A fit got as far as reading."""


class _Unread(WrappedSource):
    """A source that ends a fit at its first pass."""

    def scan(self, *_: Any) -> NoReturn:
        raise _Accepted


def _rehearse(data: Any, options: FitOptions, runs: Sequence[dict[str, Any]]) -> None:
    """Raise now what a later run would refuse; of budgets, name the one that serves them all."""
    shortfalls = []
    with open_source(data, options) as source:
        for settings in runs:
            own = {key: settings[key] for key in settings.keys() - {"client", "beside"}}
            if method_for(FitOptions.from_keywords(**own)).is_tiled:  # It reads before it scans.
                continue
            try:
                with suppress(_Accepted):
                    fit(_Unread(source), **settings | {"scratch": None})
            except BudgetError as error:
                shortfalls.append(error)
    if shortfalls:
        raise max(shortfalls, key=lambda error: error.least_bytes)
