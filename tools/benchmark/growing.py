"""The suites for stores that grow: appends, and data at full scale."""

import itertools
import json
import shutil
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

from tools.benchmark.beside_peers import REVIEWS, Problem
from tools.benchmark.contest import side_by_side
from tools.benchmark.peers import ROUNDS
from tools.benchmark.processes import Run, evict, run
from tools.benchmark.solving import seconds_a_pass, traced
from tools.benchmark.tables import Row, megabytes, summary
from tools.benchmark.workspace import HERE, RELEASE, Workspace

_MEM = ("--mem", "512MB")
_NIGHTS = 365


def one_night(space: Workspace) -> Iterator[Row]:
    """Append the last tenth of the rows, then fit from the model of the rest, and from nothing."""
    split, words = space.rows * 9 // 10, REVIEWS.words(space)
    new = space.made("last-tenth.svm", lambda to: _copy_rows(space, split, space.rows, to))

    def convert_old_rows(store: Path) -> None:
        _copy_rows(space, 0, split, store.with_suffix(".svm"))
        space.blitz("convert", store.with_suffix(".svm"), store, *_MEM)

    old = space.made("stores/nine-tenths.zarr", convert_old_rows)
    model = space.made("nine-tenths.json", lambda to: space.blitz("fit", old, *words, "-o", to))
    if space.prepare:
        return
    with space.temporary() as folder:
        store = folder / "store.zarr"

        def convert(text: Path, how: str) -> Run:
            shutil.rmtree(store, ignore_errors=True)
            evict(shutil.copytree(old, store))
            evict(text)
            return space.blitz("convert", text, store, how, *_MEM)

        whole = space.text("reviews")
        yield _step("convert all rows", space.typical(lambda: convert(whole, "--overwrite")))
        yield _step("append a tenth", space.typical(lambda: convert(new, "--append")))
        yield _step("cold fit", space.timed("fit", store, *words))
        yield _step("warm fit", space.timed("fit", store, *words, "--warm-start", model))


def one_year(space: Workspace) -> Iterator[Row]:
    """Fit a store of 365 appends beside one of a single segment, and time those appends."""
    record = space.folder / "stores" / "year.json"

    def append_nightly(store: Path) -> None:
        script = (sys.executable, HERE / "append_nightly.py", space.text("reviews"))
        command = (*script, space.rows, _NIGHTS, store, REVIEWS.mem, space.threads)
        result = run(command, variables=space.kernel_cache)
        record.write_text(json.dumps(result.report | {"peak_rss": result.peak_rss}))

    stores = {
        "one segment": space.store("reviews"),
        f"{_NIGHTS} appends": space.made("stores/year.zarr", append_nightly),
    }
    if space.prepare:
        return
    words = REVIEWS.words(space)
    fits = {name: partial(space.cold, "fit", store, *words) for name, store in stores.items()}
    yield from side_by_side(space, fits)
    appends = json.loads(record.read_text())
    yield {
        "appends": len(appends["seconds"]),
        "seconds in all": sum(appends["seconds"]),
        "median": median(appends["seconds"]),
        "longest": max(appends["seconds"]),
        "peak MB": megabytes(appends["peak_rss"]),
        "segments": appends["segments"][-1],
        "most segments": max(appends["segments"]),
    }


def webspam_size(space: Workspace) -> Iterator[Row]:
    """Convert ten times the rows of `reviews`, and fit them in two budgets and with the release."""
    source, release = space.generator("-", 10 * space.rows), space.extracted(RELEASE)
    convert = partial(space.piped, "webspam-size", source, "--mem", "1GB")
    (store, peak), (its_store, its_peak) = convert(), convert(tree=release)
    if space.prepare:
        return
    ample, scarce = (replace(REVIEWS, mem=mem).words(space) for mem in ("1GB", "600MB"))
    fits = {
        "1GB": partial(space.cold, "fit", store, *ample),
        "600MB": partial(space.cold, "fit", store, *scarce),
        f"{RELEASE}, 1GB": partial(space.cold, "fit", its_store, *ample, tree=release),
    }
    rows = side_by_side(space, fits, ROUNDS)
    for row, conversion in zip(rows, (peak, None, its_peak), strict=True):
        yield row | {"convert peak MB": conversion}


def wide(space: Workspace) -> Iterator[Row]:
    """Convert and fit 600 columns a row: 30 million at the default size."""
    source = (sys.executable, HERE / "wide_data.py", space.rows)
    store, conversion = space.piped("wide", source, "--mem", REVIEWS.mem)
    if not space.prepare:
        problem = replace(REVIEWS, flags="--lambda-ratio 0.1")
        yield _at_scale(space, "wide", store, problem) | {"convert peak MB": conversion}


def _at_scale(space: Workspace, data: str, store: Path, problem: Problem) -> Row:
    info = space.blitz("info", store).report
    result, events = traced(space, store, *problem.words(space))
    return {
        "data": data,
        "columns": info["n_features"],
        "non-zeros": info["nnz"],
        "mem": problem.mem,
        **summary(result),
        "ns a non-zero a pass": 1e9 * seconds_a_pass(events) / info["nnz"],
    }


def _copy_rows(space: Workspace, start: int, stop: int, to: Path) -> None:
    with space.text("reviews").open("rb") as lines, to.open("wb") as output:
        output.writelines(itertools.islice(lines, start, stop))


def _step(step: str, result: Run) -> Row:
    objective = result.report.get("objective")
    return {"step": step, **summary(result), "objective": objective and f"{objective:.9g}"}
