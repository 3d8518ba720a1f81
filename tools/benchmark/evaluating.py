"""The suite for `evaluate`: how its time and memory grow with the rows."""

from collections.abc import Iterator
from pathlib import Path
from statistics import median

from tools.benchmark.tables import Row, megabytes
from tools.benchmark.workspace import Workspace

_MULTIPLES = (24, 240)  # Of --rows: by default 1.2 and 12 million.
_BUDGETS = ("320MB", "2GB")  # Near the least that works, and with room for every score.
_RUNS = 5


def ten_times_the_rows(as_store: bool, space: Workspace) -> Iterator[Row]:
    """Time both sizes in turn, from the page cache, and compare their medians."""
    training = _store(space, space.rows)
    model = space.made("tall.json", lambda to: space.blitz("fit", training, "-o", to))
    sizes = [multiple * space.rows for multiple in _MULTIPLES]
    inputs = [_store(space, rows) if as_store else space.tall_text(rows) for rows in sizes]
    if space.prepare:
        return
    for mem in _BUDGETS:
        with space.temporary() as scratch:
            flags = ("--mem", mem, "--scratch", scratch)
            _warming, *rounds = (
                [space.blitz("evaluate", model, data, *flags) for data in inputs]
                for _ in range(1 + _RUNS)
            )
        least = median(small.seconds for small, _ in rounds)
        for runs in zip(*rounds, strict=True):
            seconds = median(run.seconds for run in runs)
            yield {
                "mem": mem,
                "rows": runs[0].report["n_rows"],
                "seconds": seconds,
                "times the fewer rows'": seconds / least,
                "peak MB": megabytes(max(run.peak_rss for run in runs)),
                "auc": f"{runs[0].report['auc']:.9f}",
            }


def _store(space: Workspace, rows: int) -> Path:
    name = f"stores/tall-{rows}.zarr"
    return space.made(name, lambda to: space.blitz("convert", space.tall_text(rows), to))
