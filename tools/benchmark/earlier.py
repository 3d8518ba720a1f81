"""The suite that times this checkout beside an earlier commit, to show that nothing got slower."""

from collections.abc import Iterator
from functools import partial
from statistics import median

from tools.benchmark.beside_peers import Problem
from tools.benchmark.contest import alternately
from tools.benchmark.tables import Row, megabytes
from tools.benchmark.workspace import CHECKOUT, Workspace


def beside_commit(problem: Problem, space: Workspace) -> Iterator[Row]:
    """Time the two in turn, in alternating order, and compare their medians."""
    store = space.store(problem.data)
    trees = {space.against: space.extracted(space.against), "this checkout": CHECKOUT}
    fit = partial(space.cold, "fit", store, *problem.words(space))
    fits = {name: partial(fit, tree=tree) for name, tree in trees.items()}
    for once in fits.values():  # To compile.
        once()
    if space.prepare:
        return
    runs = alternately(space, fits, space.rounds)
    before = median(each.seconds for each in runs[space.against])
    for name, own in runs.items():
        seconds = sorted(each.seconds for each in own)
        yield {
            "code": name,
            "seconds": median(seconds),
            "least": seconds[0],
            "most": seconds[-1],
            "times the commit's": f"{median(seconds) / before:.3f}",
            "peak MB": megabytes(max(each.peak_rss for each in own)),
            "passes": own[0].report["passes"],
            "objective": f"{own[0].report['objective']:.4f}",
        }
