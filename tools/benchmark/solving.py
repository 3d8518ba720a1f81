"""The suites that compare our own solvers, and a pass and start-up with their bare costs."""

import itertools
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from tools.benchmark.beside_peers import RATINGS, REVIEWS, Problem
from tools.benchmark.processes import Run, evict, run
from tools.benchmark.tables import Row, figure, summary
from tools.benchmark.workspace import BLITZ, HERE, Workspace

METHOD_PROBLEMS = {
    "reviews": REVIEWS,
    "ratings": RATINGS,
    "news20": Problem("news20", "logistic", "--lambda-ratio 0.2"),
    "a9a": Problem("a9a", "logistic", "--lambda-ratio 0.01"),
}
_SUBSOLVERS = ("auto", "prox-newton", "cd", "farsa", "greedy")
_REGIONS = ("ball", "capsule")
_BASELINES = ("strong", "cd", "adarda", "adarda --step-size 1")
_GRACE = 20  # Seconds, for a solver that looks at the clock only between passes.


def traced(
    space: Workspace, store: Path, *flags: object, cached: bool = False
) -> tuple[Run, list[Row]]:
    """Time a fit, and return its progress events too."""
    events: dict[Run, list[Row]] = {}

    def once() -> Run:
        if not cached:
            evict(store)
        with space.temporary() as folder:
            result = space.train("fit", store, *flags, "--trace", folder / "trace")
            events[result] = [json.loads(line) for line in (folder / "trace").open()]
        return result

    result = space.typical(once)
    return result, events[result]


def seconds_a_pass(events: list[Row]) -> float:
    """Return the mean time of a fit's scans."""
    return float(events[-1]["scan_seconds"] / events[-1]["passes"])


def one_pass(cached: bool, space: Workspace) -> Iterator[Row]:
    """Time the scans of a fit, and the bare cost of the same chunks."""
    store = space.store(REVIEWS.data)
    if space.prepare:
        return
    bare = []
    for _ in range(3):
        if not cached:
            evict(store)
        bare.append(run((sys.executable, HERE / "bare_pass.py", store, space.threads)))
    least = median(result.report["seconds"] for result in bare)
    ours = seconds_a_pass(traced(space, store, *REVIEWS.words(space), cached=cached)[1])
    yield {
        "seconds a pass": ours,
        "ns a non-zero": 1e9 * ours / space.blitz("info", store).report["nnz"],
        "bare seconds": least,
        "times bare": ours / least,
    }


def small_cv(space: Workspace) -> Iterator[Row]:
    """Time `LassoCV()` beside scikit-learn's, both in one process."""
    if not space.prepare:
        yield from run((sys.executable, HERE / "small_cv.py")).report["rows"]


def startup(space: Workspace) -> Iterator[Row]:
    """Time the shortest commands, and the imports that bound them."""
    store = space.store("heart_scale")
    if space.prepare:
        return
    for command, once, imports in (
        ("--help", lambda: run((*BLITZ, "--help")), "numpy"),
        ("fit heart_scale", lambda: space.train("fit", store), "numba, zarr"),
    ):
        ours = space.typical(once).seconds
        bare = median(run((sys.executable, "-c", f"import {imports}")).seconds for _ in range(5))
        yield {
            "command": command,
            "seconds": ours,
            "import": imports,
            "its seconds": bare,
            "times that": ours / bare,
        }


def baselines(space: Workspace) -> Iterator[Row]:
    """Time each solver until it comes within 1e-6 of the optimum, certified or not."""
    target, store = REVIEWS.target(space), space.store(REVIEWS.data)
    if space.prepare:
        return
    cap = space.cap
    for solver in ("blitz", *_BASELINES):
        flags = ("--solver", *solver.split(), "--max-seconds", cap)
        result, events = traced(space, store, *REVIEWS.words(space), *flags)
        close = [e for e in events if target.suboptimality([e["objective"]]) <= target.tol]
        arrival = close[0] if close else result.report
        yield {
            "solver": solver,
            "seconds to 1e-6": figure(arrival["seconds"], bool(close)),
            "passes to 1e-6": figure(arrival["passes"], bool(close)),
            "last excess": target.suboptimality([result.report["objective"]]),
        } | summary(result)
        if solver == "blitz":  # Its rivals get longer than peers do, to show how far they come.
            cap = space.cap_after(2 * result.seconds)


def methods(problem: Problem, space: Workspace) -> Iterator[Row]:
    """Time each subsolver in each region."""
    store = space.store(problem.data)
    if space.prepare:
        return
    cap = space.cap
    for subsolver, region in itertools.product(_SUBSOLVERS, _REGIONS):
        flags = ("--subsolver", subsolver, "--region", region, "--max-seconds", cap)
        result = space.timed("fit", store, *problem.words(space), *flags, kill_after=cap + _GRACE)
        yield {"subsolver": subsolver, "region": region} | summary(result)
        if result.status == 0:
            cap = min(cap, space.cap_after(result.seconds))
