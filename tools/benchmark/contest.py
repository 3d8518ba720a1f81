"""Timing a few of our own runs in turn, so that a change in the machine's speed hits all alike."""

from collections.abc import Callable, Iterator, Mapping
from statistics import median

from tools.benchmark.processes import Run, say
from tools.benchmark.tables import Row, figure, megabytes
from tools.benchmark.workspace import Workspace

Contenders = Mapping[str, Callable[[], Run]]


def alternately(space: Workspace, contenders: Contenders, rounds: int) -> dict[str, list[Run]]:
    """Run each so often, in alternating order. A run that had to compile is made again."""
    runs: dict[str, list[Run]] = {name: [] for name in contenders}
    names = list(contenders)
    for _ in range(rounds):
        for name in names:
            runs[name].append(space.warm(contenders[name]))
            say(f"{name}: {runs[name][-1].seconds:.1f} s")
        names.reverse()
    return runs


def side_by_side(space: Workspace, contenders: Contenders, rounds: int = 3) -> Iterator[Row]:
    """Yield a row for each command: its median time, and its ratio to the first.

    Of a path, the gap is the largest, and the objective is the last. A command that was killed
    has no report, and its time is a bound.
    """
    runs = alternately(space, contenders, rounds)
    medians = {name: median(each.seconds for each in own) for name, own in runs.items()}
    for name, own in runs.items():
        has_arrived = all(each.status == 0 for each in own)
        yield {
            "run": name,
            "seconds": figure(medians[name], has_arrived),
            "times the first": figure(medians[name] / next(iter(medians.values())), has_arrived),
            "peak MB": megabytes(max(each.peak_rss for each in own)),
        } | _results(own[0])


def _results(run: Run) -> Row:
    if run.status < 0:
        return dict.fromkeys(("passes", "gap", "objective"))
    if "passes" not in run.report:
        return {}
    fits = run.report.get("path", [run.report])
    traffic = {"rounds": run.report.get("rounds")}
    traffic["MB exchanged"] = megabytes(run.report.get("bytes_exchanged"))
    return {
        "passes": run.report["passes"],
        "gap": max(fit["relative_gap"] for fit in fits),
        "objective": f"{fits[-1]['objective']:.10g}",
    } | (traffic if traffic["rounds"] else {})
