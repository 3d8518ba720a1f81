"""The suite for tall data: `words`, at up to the size of Criteo's click log."""

import json
from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from tools.benchmark.contest import side_by_side
from tools.benchmark.processes import Run, evict
from tools.benchmark.raw_tables import WORDS
from tools.benchmark.tables import Row
from tools.benchmark.workspace import FULL_ROWS, RELEASE, Workspace

_LOSS = ("--loss", "logistic", "--tol", "1e-6")
FIT = (*_LOSS, "--lambda-ratio", "0.02")
# Rows at the default size.
_WORDS_ROWS, _LARGE_SUPPORT_ROWS, _CRITEO_ROWS = 11_500_000, 2_000_000, 46_000_000
_SLICE_ROWS = 140_000  # Two segments of it still need row indices of 32 bits.


def words(space: Workspace) -> Iterator[Row]:
    """Fit `words` in 512MB, beside the release with all the memory that it can use."""
    return _beside_release(space, words_stop(space), FIT, "512MB", "12GB")


def large_support(space: Workspace) -> Iterator[Row]:
    """Fit the first rows of `words` down to a model of 166,000 weights."""
    stop = _scaled(space, _LARGE_SUPPORT_ROWS)
    return _beside_release(space, stop, (*_LOSS, "--lambda-ratio", "0.01"), "1GB", "4GB")


def criteo_size(space: Workspace) -> Iterator[Row]:
    """Convert four times the rows from a pipe, and fit them beside `words`."""
    source = space.words_generator("-", 0, _scaled(space, _CRITEO_ROWS), "svm")
    large, peak = space.piped("criteo-size", source, "--mem", "1GB")
    stores = {"words": _store(space, words_stop(space), "1GB"), "Criteo's size": large}
    if space.prepare:
        return
    flags = (*FIT, "--mem", "1GB")
    _compile(space, "fit", flags)
    fits = {name: partial(space.cold, "fit", store, *flags) for name, store in stores.items()}
    for row, conversion in zip(side_by_side(space, fits), (None, peak), strict=True):
        yield row | {"convert peak MB": conversion}


def table(space: Workspace) -> Iterator[Row]:
    """Go from `words` as a raw table in a pipe to a model with names, in 512MB."""
    source = space.words_generator("-", 0, words_stop(space), "tsv")
    store, peak = space.piped("words-table", source, *WORDS.flags, "--mem", "512MB")
    if space.prepare:
        return
    flags = (*FIT, "--mem", "512MB")
    _compile(space, "fit", flags)
    with space.temporary() as folder:

        def fit() -> Run:
            evict(store)
            return space.blitz("fit", store, *flags, "-o", folder / "model.json")

        (row,) = side_by_side(space, {"fit": fit})
        (output,) = json.loads((folder / "model.json").read_text())["outputs"]
    yield row | {"convert peak MB": peak, "has names": bool(output.get("names"))}


def cross_validation(space: Workspace) -> Iterator[Row]:
    """Time five folds down to the λ of one fit, beside that fit."""
    store = _store(space, words_stop(space), "1GB")
    if space.prepare:
        return
    commands = {"fit": FIT, "cv": (*_LOSS, "--folds", "5", "--min-ratio", "0.02")}
    runs = {}
    for command, flags in commands.items():
        _compile(space, command, (*flags, "--mem", "1GB"))
        runs[command] = partial(space.cold, command, store, *flags, "--mem", "1GB")
    yield from side_by_side(space, runs)


def _beside_release(
    space: Workspace, stop: int, flags: Sequence[str], our_mem: str, its_mem: str
) -> Iterator[Row]:
    sides = {"this checkout": (our_mem, None), RELEASE: (its_mem, space.extracted(RELEASE))}
    fits = {}
    for name, (mem, tree) in sides.items():
        store, own = _store(space, stop, mem, tree), (*flags, "--mem", mem)
        rival = {"tree": tree, "kill_after": space.cap} if tree else {}
        fits[f"{name}, {mem}"] = partial(space.cold, "fit", store, *own, **rival)
        if not space.prepare:
            _compile(space, "fit", own, tree)
    if not space.prepare:
        yield from side_by_side(space, fits)


def _store(space: Workspace, stop: int, mem: str, tree: Path | None = None) -> Path:
    """Return the first rows of `words`, as the code in `tree` converts them within `mem`."""

    def convert(store: Path) -> None:
        space.blitz("convert", space.words(0, stop, "svm"), store, "--mem", mem, tree=tree)

    return space.made(f"stores/words-0-{stop}-{mem}{f'-{RELEASE}' if tree else ''}.zarr", convert)


def _compile(
    space: Workspace, command: str, flags: Sequence[str], tree: Path | None = None
) -> None:
    """Run a command on a slice, laid out and planned as the whole data is."""
    rows = _scaled(space, _SLICE_ROWS)
    layout, plan = ((), ()) if tree else (("--segment-rows", rows // 2), ("--plan", "tall"))
    with space.temporary() as folder:
        store = folder / "slice.zarr"
        space.blitz("convert", space.words(0, rows, "svm"), store, *layout, tree=tree)
        space.train(command, store, *flags, *plan, "--max-passes", 6, tree=tree)


def words_stop(space: Workspace) -> int:
    """Return the row at which `words` ends, as its generator takes it."""
    return -1 if space.rows == FULL_ROWS else _scaled(space, _WORDS_ROWS)


def _scaled(space: Workspace, rows: int) -> int:
    return rows * space.rows // FULL_ROWS
