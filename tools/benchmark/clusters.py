"""The suite for clusters: what a second worker gains, and what that says of many."""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median

from tools.benchmark import tall
from tools.benchmark.beside_peers import REVIEWS
from tools.benchmark.contest import side_by_side
from tools.benchmark.peers import ROUNDS
from tools.benchmark.processes import Run, evict, run
from tools.benchmark.solving import traced
from tools.benchmark.tables import Row, figure
from tools.benchmark.workspace import HERE, RELEASE, Workspace

_MEM = ("--mem", "512MB")
_FILES = 8
_MOST_PASSES = 90  # For the baselines, which are compared by bytes and not by time.
# From §3.7 of the Blitz paper. Four workers share each link of 1 Gb/s.
_CRITEO_ENTRIES, _CRITEO_FEATURES, _WORKERS, _LINK_BYTES_A_SECOND = 1.5e9, 3.3e7, 64, 1e9 / 8 / 4
_TASKS_A_ROUND = 4  # For each worker: its sum, its sizes, the sending, and a joint of the tree.


@dataclass(frozen=True)
class UnitCosts:
    """Those of a whole conversion and a whole fit."""

    convert_seconds_an_entry: float
    worker_seconds_an_entry: float
    client_seconds_a_feature: float
    bytes_a_feature: float  # Between the client and one worker.
    rounds: int
    seconds_a_task: float

    def projected(self, entries: float, features: float, workers: int) -> Row:
        """Return the seconds of each part. All are added up, as if nothing overlapped."""
        hops = math.ceil(math.log2(workers)) + 1  # The client takes two sums, one after the other.
        parts = {
            "passes": self.worker_seconds_an_entry * entries / workers,
            "client": self.client_seconds_a_feature * features,
            "wire": hops * self.bytes_a_feature * features / _LINK_BYTES_A_SECOND,
            "tasks": self.rounds * _TASKS_A_ROUND * workers * self.seconds_a_task,
        }
        converting = self.convert_seconds_an_entry * entries / workers
        return {"convert": converting, **parts, "whole fit": sum(parts.values())}


def words(space: Workspace) -> Iterator[Row]:
    """Fit `words` on one worker and on two."""
    store = _words_store(space)
    if not space.prepare:
        fit = partial(space.cold, "fit", store, *tall.FIT, *_MEM)
        yield from side_by_side(space, {_name(n): partial(fit, *_on(n)) for n in (1, 2)}, ROUNDS)


def conversion(space: Workspace) -> Iterator[Row]:
    """Convert `words` from eight files, on one worker and on two."""
    _parts(space)
    if not space.prepare:
        runs = {_name(n): partial(_convert, space, n) for n in (1, 2)}
        yield from side_by_side(space, runs, ROUNDS)


def reviews(space: Workspace) -> Iterator[Row]:
    """Fit `reviews` on two workers, beside the release."""
    fits = {}
    for name, tree in {"this checkout": None, RELEASE: space.extracted(RELEASE)}.items():
        flags = (_in_four_segments(space, tree), *REVIEWS.words(space), *_on(2))
        fits[name] = partial(space.cold, "fit", *flags, tree=tree)
    if not space.prepare:
        yield from side_by_side(space, fits, ROUNDS)


def traffic(space: Workspace) -> Iterator[Row]:
    """Count the bytes that two workers exchange to reach a gap of 1e-4."""
    store = _in_four_segments(space)
    if space.prepare:
        return
    ours = None
    for solver in ("blitz", "prox-grad", "kkt-filter"):
        flags = (*_on(2), "--solver", solver, "--max-passes", _MOST_PASSES)
        result = space.train("fit", store, *replace(REVIEWS, tol=1e-4).words(space), *flags)
        exchanged, arrived = result.report["bytes_exchanged"], result.status == 0
        ours = ours or exchanged
        yield {
            "solver": solver,
            "MB exchanged": figure(exchanged / 1e6, arrived),
            "times Blitz's": figure(exchanged / ours, arrived),
            "rounds": result.report["rounds"],
            "gap": result.report["relative_gap"],
        }


def projection(space: Workspace) -> Iterator[Row]:
    """Measure unit costs on `words` with two workers, and apply them to Criteo's click log."""
    store = _words_store(space)
    if space.prepare:
        return
    info = space.blitz("info", store).report
    entries, features = info["nnz"], info["n_features"]
    fit, events = traced(space, store, *tall.FIT, *_MEM, *_on(2))
    in_passes = events[-1]["scan_seconds"]
    tasks = [run((sys.executable, HERE / "bare_tasks.py")).report["seconds"] for _ in range(3)]
    costs = UnitCosts(
        convert_seconds_an_entry=2 * space.warm(partial(_convert, space, 2)).seconds / entries,
        worker_seconds_an_entry=2 * in_passes / entries,
        client_seconds_a_feature=(fit.seconds - in_passes) / features,
        bytes_a_feature=fit.report["bytes_exchanged"] / 2 / features,
        rounds=fit.report["rounds"],
        seconds_a_task=median(tasks),
    )
    yield {name.replace("_", " "): value for name, value in vars(costs).items()}
    for times in (1, 100):
        parts = costs.projected(times * _CRITEO_ENTRIES, _CRITEO_FEATURES, _WORKERS)
        yield {"times Criteo's rows": times} | parts


def _on(workers: int) -> tuple[object, ...]:
    return "--workers", workers, "--threads", 1


def _name(workers: int) -> str:
    return f"--workers {workers}"


def _parts(space: Workspace) -> Path:
    """Return `words` as a folder of eight files."""

    def split(folder: Path) -> None:
        folder.mkdir()
        whole = space.words(0, tall.words_stop(space), "svm")
        run(("split", "-d", "-n", f"l/{_FILES}", whole, folder / "part-"))

    return space.made("words-parts", split)


def _convert(space: Workspace, workers: int) -> Run:
    evict(parts := _parts(space))
    with space.temporary() as folder:
        return space.blitz("convert", parts, folder / "store.zarr", *_MEM, *_on(workers))


def _words_store(space: Workspace) -> Path:
    convert = partial(space.blitz, "convert", _parts(space))
    return space.made("stores/words-parts.zarr", lambda to: convert(to, *_MEM, *_on(2)))


def _in_four_segments(space: Workspace, tree: Path | None = None) -> Path:
    return space.store(REVIEWS.data, "--segment-rows", -(-space.rows // 4), tree=tree)
