"""Small jobs that between them call every kernel, with every type of argument.

The types follow from the type of the stored values, from whether rows and columns are numbered in
16 bits or in 32, and from the reader. So each job is run on a store of each kind.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from blitz_ooc.api.fit import cross_validate, fit
from blitz_ooc.api.predict import evaluate, predict
from blitz_ooc.api.store import compact, verify, write_store
from blitz_ooc.api.training import training
from blitz_ooc.arrays import Array
from blitz_ooc.columns.base.panel import WIDEST, Panel
from blitz_ooc.columns.filed import FiledBuffer
from blitz_ooc.fitting.grid import Grid
from blitz_ooc.model import Model
from blitz_ooc.options import FitOptions
from blitz_ooc.progress import Listener
from blitz_ooc.runtime.threads import Team
from blitz_ooc.store import open_store

SmallJob: TypeAlias = Callable[[], object]

_ROW_COUNTS = (1000, 2**16 + 2)
_VALUE_TYPES: tuple[type, ...] = (np.float32, np.float64)
_ENTRIES = 20_000  # Whatever the rows, which may be empty.
_COLUMNS = 250  # Enough for a Gram matrix in single precision.
_RESOURCES: dict[str, Any] = {"mem": "1GB", "threads": 2}
_BRIEFLY: dict[str, Any] = _RESOURCES | {"tol": 0.01, "max_passes": 3}
_RIDGE: dict[str, Any] = {"l1_ratio": 0, "lambda_": 1000}
_FITS: tuple[dict[str, Any], ...] = (
    {},
    {"loss": "squared", "subsolver": "cd"},
    {"loss": "huber", "subsolver": "farsa"},
    {"loss": "squared-hinge", "class_weight": "balanced"},
    {"loss": "multinomial"},
    {"loss": "multinomial", "penalty": "mcp", "relax": True, "lambda_ratio": 0.5},
    {"subsolver": "prox-newton", "lambda_ratio": 0.001},
    {"subsolver": "greedy", "lambda_ratio": 0.001},
    {"subsolver": "greedy", "lambda_ratio": 0.5},
    {"solver": "adarda"},
    {"solver": "adarda", "loss": "squared"},
    {"solver": "cd"},
    {"solver": "strong"},
    _RIDGE | {"loss": "hinge", "subsolver": "cd"},
    _RIDGE | {"loss": "quantile", "subsolver": "prox-newton"},
    _RIDGE | {"loss": "squared-hinge"},
)


def small_jobs(folder: Path) -> Iterator[SmallJob]:
    """Yield the jobs, to be run in order. They write only in `folder`."""
    for dtype in _VALUE_TYPES:
        yield partial(_read_each_format, folder, dtype)
        yield partial(_fit_tall, folder, dtype)
    yield partial(_encode_a_table, folder)
    yield _fit_densely
    for n_rows, dtype in itertools.product(_ROW_COUNTS, _VALUE_TYPES):
        store = folder / f"{n_rows}-{dtype.__name__}.zarr"
        yield partial(_fit_hashed, store, n_rows, dtype)
        yield partial(_write, store, n_rows, dtype)
        yield from (partial(fit, store, **_BRIEFLY | options) for options in _FITS)
        yield partial(_fit_groups, store, n_rows == _ROW_COUNTS[0])
        yield partial(_fit_streaming, store, n_rows)
        yield partial(_multiply_as_if_large, store)
        yield partial(_fit_nearly_dependent, n_rows, dtype)
        yield partial(_validate, store)


def fit_capped(
    data: Any, resident_cap: int | None, progress: Listener | None = None, **keywords: Any
) -> Model:
    """Fit with only so many non-zeros in memory, so that small data streams."""
    options = FitOptions.from_keywords(**keywords)
    grid = Grid.single(options.lambda_, options.lambda_ratio)
    with training(data, options, grid, progress, None, None) as run:
        return replace(run, resident_cap=resident_cap).run()[1][0]


def _rows(
    n_rows: int, dtype: type, n_columns: int = _COLUMNS, n_entries: int = _ENTRIES
) -> tuple[Any, Array]:
    """Return random sparse rows beside one full column, and their classes."""
    random = np.random.default_rng(0)
    places = random.integers(n_rows, size=n_entries), random.integers(n_columns, size=n_entries)
    values = random.normal(size=n_entries)
    scores = np.bincount(places[0], values * np.sin(places[1]), n_rows) + random.normal(size=n_rows)
    X = sparse.csr_array((values, places), (n_rows, n_columns))
    days = random.integers(20_000, 20_365, (n_rows, 1))
    return sparse.hstack([days, X], "csr", dtype), (scores > 0).astype(np.float64)


def _read_each_format(folder: Path, dtype: type) -> None:
    X, y = _rows(100, dtype)
    X = X[:, :3].toarray()
    text, table, store = folder / "rows.svm", folder / "rows.csv", folder / "rows.zarr"
    cells = np.column_stack([y, X])
    np.savetxt(table, cells, "%.17g", ",", header="y,a,b,c", comments="")
    np.savetxt(text, cells, "%d 1:%.17g 2:%.17g 3:%.17g")
    inputs: list[tuple[Any, dict[str, Any]]] = [
        (text, {"sum_duplicates": True}),
        (table, {"label_column": "y"}),
        ((X, y), {}),
    ]
    if find_spec("pyarrow"):
        import pyarrow.parquet

        columns = {"y": y, "a": X[:, 0], "b": X[:, 1]}
        pyarrow.parquet.write_table(pyarrow.table(columns), folder / "rows.parquet")
        inputs.append((folder / "rows.parquet", {"label_column": "y"}))
    for rows, options in inputs:
        write_store(rows, store, overwrite=True, **options, **_RESOURCES)
        evaluate(fit(store, **_BRIEFLY).model, rows, scratch=folder, **options, **_RESOURCES)
    np.savetxt(text, cells, "%d 1:%.3f 2:%.3f 3:%.3f")  # Short decimals, to be restored later.
    write_store(text, store, overwrite=True, dtype="float32", **_RESOURCES)
    write_store((X, y), store, append=True, dtype="float64", **_RESOURCES)
    compact(store, **_RESOURCES)


def _encode_a_table(folder: Path) -> None:
    table, store = folder / "raw.csv", folder / "raw.zarr"
    rows = (
        f'{k % 3 or "NA"},2024-01-0{k % 7 + 1}T10:30,"é ""{k}""\nb",{k % 2}a' for k in range(99)
    )
    table.write_text("\n".join(["x,day,note,y", *rows]), "utf-8")
    flags: dict[str, Any] = {"label_column": "y", "text": "note", "cross": "x:note"}
    for _ in range(2):
        write_store(table, store, append=True, **flags, **_RESOURCES)
        table.write_text("x,day,note,y,z\n1,,,0a,a\n", "utf-8")
    compact(store, **_RESOURCES)
    model = fit(store, **_BRIEFLY).model
    evaluate(model, store, scratch=folder, **_RESOURCES)
    predict(model, table, keep="z", **_RESOURCES)
    (part := folder / "hive" / "key=a" / "part-0.csv").parent.mkdir(parents=True)
    part.write_text("y\n1\n")  # A key is put beside the cells as a frame's text is.
    write_store(part.parents[1], store, overwrite=True, label_column="y", **_RESOURCES)


def _fit_hashed(store: Path, n_rows: int, dtype: type) -> None:
    """Sparse ids are sorted in another way, and many columns have another Newton step."""
    X, y = _rows(n_rows, dtype, n_columns=2**22, n_entries=70_000)
    write_store((X[:, 1:], y), store, **_RESOURCES)
    svm: dict[str, Any] = _RIDGE | _BRIEFLY | {"loss": "hinge", "standardize": False}
    for subsolver in ("prox-newton", "cd", "greedy"):
        fit(store, subsolver=subsolver, **svm)
    for loss in ("logistic", "squared"):  # Each kind of `row_slope` has its own kernel.
        fit(store, solver="adarda", loss=loss, **_BRIEFLY)
    fit_capped(store, _ENTRIES, scratch=store.parent, **svm)


def _write(store: Path, n_rows: int, dtype: type) -> None:
    """Leave a store of two segments."""
    X, y = _rows(n_rows, dtype)
    write_store((X, y), store, overwrite=True, **_RESOURCES)
    write_store((X[:10], y[:10]), store, append=True, **_RESOURCES)
    compact(store, segment_rows=n_rows - 1, **_RESOURCES)
    verify(store, **_RESOURCES)


def _fit_groups(store: Path, is_tall_too: bool) -> None:
    groups = store.with_name("groups.txt")
    groups.write_text("".join(f"{column} {column // 3}\n" for column in range(_COLUMNS)))
    fit(store, groups=groups, **_BRIEFLY)
    if is_tall_too:
        fit(store, groups=groups, l1_ratio=0.5, plan="tall", scratch=store.parent, **_RESOURCES)


def _fit_streaming(store: Path, n_rows: int) -> None:
    cap = n_rows + _ENTRIES // 4
    for ratio in (0.3, 0.05):  # A support that fits, and one that does not.
        fit_capped(store, cap, lambda_ratio=ratio, tol=1e-9, max_passes=8, **_RESOURCES)
    fit_capped(store, cap, loss="hinge", scratch=store.parent, **_RIDGE, **_BRIEFLY)


def _multiply_as_if_large(location: Path) -> None:
    """Only large data has rough panels, and columns in files."""
    with open_store(location) as store:
        n_rows = store.shape.n_rows
        for block, _ in store.scan(lambda _: None, 1):
            columns = np.arange(len(block.ids))
            for count in (1, 2, WIDEST + 1):
                Panel(n_rows, count, rough=True).correlate(block, columns)
            staging = block.indices.copy(), block.data.copy()
            filed = FiledBuffer(len(columns), *staging, location.parent)
            filed.append(block, columns)
            filed.block().correlate(columns, np.zeros(n_rows), Team(1))


def _fit_tall(folder: Path, dtype: type) -> None:
    """Few rows make a tail, and many a head in single precision. A slow head is factorised."""
    options: dict[str, Any] = _RESOURCES | {"plan": "tall", "scratch": folder, "max_passes": 6}
    fit(_rows(1000, dtype, n_columns=1000), lambda_ratio=0.01, **options)
    fit(_rows(300_000, dtype, n_columns=1100, n_entries=600_000), tol=1e-9, **options, **_RIDGE)
    fit(_rows(1000, dtype, n_columns=1000), loss="multinomial", **options)
    fit(_rows(1000, dtype), solver="prox-grad", **options)
    walks = np.random.default_rng(0).normal(size=(200, 100)).cumsum(axis=1).cumsum(axis=1)
    fit((walks.astype(dtype), np.sin(np.arange(200))), lambda_ratio=1e-4, **options)


def _fit_densely() -> None:
    options = FitOptions(loss="squared", **_RESOURCES)
    with training(_rows(100, np.float64), options, Grid([0.1], True), None, None, None) as run:
        run.with_dense_start().solve()


def _fit_nearly_dependent(n_rows: int, dtype: type) -> None:
    x = np.linspace(0, 1, n_rows)
    powers: Array = np.vander(x, 8).astype(dtype)
    fit((powers, np.sin(9 * x)), subsolver="cd", lambda_ratio=1e-7, max_passes=1, **_RESOURCES)


def _validate(store: Path) -> None:
    for loss in ("logistic", "poisson", "cox"):
        model = cross_validate(
            store, loss=loss, n_lambdas=2, min_ratio=0.5, folds=2, **_BRIEFLY
        ).model
        evaluate(model, store, scratch=store.parent, **_RESOURCES)
