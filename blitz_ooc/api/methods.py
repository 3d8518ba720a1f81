"""Which method fits what the options ask for. Each is imported only when it is chosen."""

import importlib
from collections.abc import Generator
from functools import partial
from importlib.util import find_spec
from typing import Any

from blitz_ooc.declaration import flag_of
from blitz_ooc.errors import OptionError, import_extra
from blitz_ooc.fitting.job import Job, Method, State
from blitz_ooc.methods.blitz.loop import blitz_states
from blitz_ooc.options import CvOptions, FitOptions, PathOptions

_KINKED_LOSSES = ("hinge", "quantile")
_BASELINES = ("cd", "strong", "adarda")
_PROXIMAL = ("prox-grad", "kkt-filter")

_PATH, _ZERO_FACTOR = "path or cv", "a penalty factor of 0"
# What each method cannot do, by the names of `_in_use`.
_BEYOND_ROWS = (_PATH, _ZERO_FACTOR, "--positive", "--warm-start", "--subsolver farsa")
_BEYOND_BASELINE = {
    "cd": (_PATH, "--subsolver"),
    "strong": (_PATH, "--l1-ratio 0"),
    "adarda": (_PATH, _ZERO_FACTOR, "--warm-start", "--checkpoint", "--subsolver"),
}
_BEYOND_PROXIMAL = (_PATH, _ZERO_FACTOR, "--subsolver")
_BEYOND_GROUPS = (
    "l1_ratio", "positive", "penalty_factors", "solver", "subsolver", "workers", "scheduler",
)  # fmt: skip


def method_for(options: FitOptions, client: Any = None) -> Method:
    """Return the method, or refuse by name a combination that none supports."""
    if options.groups is not None:
        return _by_groups(options, client)
    if on_cluster(options, client):
        return _by_cluster(options, client)
    if options.loss in _KINKED_LOSSES:
        if options.l1_ratio > 0:
            raise OptionError(
                f"--loss {options.loss} takes only an L2 penalty; give --l1-ratio 0 and --lambda"
            )
        if options.solver != "blitz":
            raise OptionError(f"--solver {options.solver} does not support --loss {options.loss}")
    if options.solver in _BASELINES:
        return _baseline
    if options.solver in _PROXIMAL:
        return _proximal
    if options.l1_ratio == 0 and options.loss in (*_KINKED_LOSSES, "squared-hinge"):
        return _by_rows
    return blitz_states


def on_cluster(options: FitOptions, client: Any) -> bool:
    """Return whether the rows are to be split among the workers of a cluster."""
    return client is not None or options.workers is not None or options.scheduler is not None


def _by_cluster(options: FitOptions, client: Any) -> Method:
    flag = "--workers" if options.workers else "--scheduler"
    if client is not None and (options.workers or options.scheduler is not None):
        raise OptionError(f"give either a client or {flag}, not both")
    beyond = {
        "cv": isinstance(options, CvOptions),
        f"--loss {options.loss}": options.loss in _KINKED_LOSSES,
        f"--solver {options.solver}": options.solver in _BASELINES,
        f"--subsolver {options.subsolver}": options.subsolver in ("cd", "greedy"),
    }
    if found := [name for name, is_used in beyond.items() if is_used]:
        raise OptionError(f"a cluster does not support {', nor '.join(found)}; fit in one process")
    if client is None and (options.scheduler is not None or find_spec("distributed") is None):
        import_extra("distributed", "distributed", flag)  # With --workers, that can wait.
    return partial(_on_workers, client)


def _on_workers(client: Any, job: Job) -> Generator[State, None, None]:
    if job.options.solver in _PROXIMAL:
        _refuse(f"--solver {job.options.solver}", _BEYOND_PROXIMAL, job)
    from blitz_ooc.distributed.coordinator import cluster_states

    return cluster_states(client, job)


def _proximal(job: Job) -> Generator[State, None, None]:
    _refuse(f"--solver {job.options.solver}", _BEYOND_PROXIMAL, job)
    from blitz_ooc.methods.baselines.prox_grad import proximal_states

    return proximal_states(job)


def _by_groups(options: FitOptions, client: Any) -> Method:
    for name in _BEYOND_GROUPS:
        if getattr(options, name) != getattr(FitOptions, name):
            raise OptionError(f"--groups does not support {flag_of(name)}; leave one of them out")
    if options.loss in _KINKED_LOSSES:
        raise OptionError(f"--groups does not support --loss {options.loss}")
    if client is not None:
        raise OptionError("--groups does not support a Dask client; fit in one process")
    from blitz_ooc.methods.blitz.groups import group_states

    return group_states


def _baseline(job: Job) -> Generator[State, None, None]:
    solver = job.options.solver
    _refuse(f"--solver {solver}", _BEYOND_BASELINE[solver], job)
    module = importlib.import_module(f"blitz_ooc.methods.baselines.{solver}")
    method: Method = getattr(module, f"{solver}_states")
    return method(job)


def _by_rows(job: Job) -> Generator[State, None, None]:
    """A squared hinge is smooth, so what rows cannot do for it, columns can."""
    if job.options.loss == "squared-hinge" and _in_use(job).intersection(_BEYOND_ROWS):
        return blitz_states(job)
    _refuse(f"--loss {job.options.loss}", _BEYOND_ROWS, job)
    from blitz_ooc.methods.svm.loop import svm_states

    return svm_states(job)


def _refuse(method: str, beyond: tuple[str, ...], job: Job) -> None:
    if found := sorted(_in_use(job).intersection(beyond)):
        raise OptionError(f"{method} does not support {', nor '.join(found)}")


def _in_use(job: Job) -> set[str]:
    options = job.options
    uses = {
        _PATH: isinstance(options, PathOptions),
        _ZERO_FACTOR: len(job.problems[0].penalty.free_ids) > 0,
        "--positive": options.positive,
        "--warm-start": options.warm_start is not None,
        "--checkpoint": options.checkpoint is not None,
        "--l1-ratio 0": options.l1_ratio == 0,
        "--subsolver": options.subsolver != FitOptions.subsolver,
        "--subsolver farsa": options.subsolver == "farsa",
    }
    return {name for name, is_used in uses.items() if is_used}
