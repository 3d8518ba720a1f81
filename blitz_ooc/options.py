"""Every option, declared once. The CLI, the config file and the API all read these classes.

A field's name is its keyword; its flag has dashes for underscores. This module imports
nothing heavy, because `--help` loads it.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

CLASSIFICATION_LOSSES = ("logistic", "squared-hinge", "hinge")
LOSSES = ("logistic", "squared", "squared-hinge", "huber", "hinge", "quantile")
SOLVERS = ("blitz", "cd", "strong", "adarda", "prox-grad", "kkt-filter")


def option(default: Any, help: str, **details: Any) -> Any:
    """Declare an option."""
    return field(default=default, metadata={"help": help, **details})


@dataclass(frozen=True, kw_only=True)
class Resources:
    """What a command that reads data may use."""

    mem: str | int | None = option(None, "Peak memory, such as 1GB; by default half of the free.")
    threads: int | None = option(None, "Threads to use; by default every core.")
    scratch: Path | None = option(None, "Folder for working files; by default beside the output.")


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Resources):
    """How rows are read, by `convert`, `predict` and `evaluate`."""

    labels: Path | None = option(None, "The labels of a .npz matrix, one a row.")
    label_column: str | None = option(None, "The column of a table that holds the labels.")
    skip_bad_rows: bool = option(False, "Skip, count and report rows that cannot be read.")


@dataclass(frozen=True, kw_only=True)
class ConvertOptions(ReadOptions):
    """The options of `convert`."""

    codec: str = option("blosc", "Compression.", choices=("blosc", "zstd", "gzip"))
    dtype: str = option("auto", "Type of stored values.", choices=("auto", "float32", "float64"))
    overwrite: bool = option(False, "Replace an existing store.")
    append: bool = option(False, "Add the rows to an existing store.")
    segment_rows: int | None = option(None, "Start a new segment after this many rows.")
    weights: Path | None = option(None, "Row weights, one number a row.")


@dataclass(frozen=True, kw_only=True)
class CompactOptions(Resources):
    """The options of `compact`."""

    segment_rows: int | None = option(None, "Rows in each segment; by default all in one.")
    keep_last: int | None = option(None, "First drop all but this many of the latest appends.")


@dataclass(frozen=True, kw_only=True)
class FitOptions(Resources):
    """The options of `fit`."""

    loss: str | None = option(None, "By default logistic for two labels, else squared.", choices=LOSSES)
    lambda_: float | None = option(None, "The penalty's strength λ.")
    lambda_ratio: float | None = option(None, "λ as a share of λ_max; by default 0.01.")
    standardize: bool = option(True, "Scale each feature's penalty by its standard deviation.")
    intercept: bool = option(True, "Fit an unpenalised intercept.")
    l1_ratio: float = option(1.0, "The L1 share of the penalty; the rest is L2.")
    positive: bool = option(False, "Allow no negative weight.")
    penalty_factors: Path | None = option(None, "Lines of 'feature-id factor'; 0 is no penalty.")
    groups: Path | None = option(None, "Lines of 'feature-id group', for the group lasso.")
    class_weight: str | None = option(None, "Give each class the same weight.", choices=("balanced",))
    min_count: int = option(1, "Drop features with fewer non-zeros.")
    huber_delta: float = option(1.0, "Where the Huber loss turns linear.")
    quantile: float = option(0.5, "The level of the quantile loss.")
    tol: float = option(1e-4, "Stop when the duality gap over the objective is at most this.")
    max_passes: int | None = option(None, "Stop after this many passes over the data.")
    max_seconds: float | None = option(None, "Stop after this long.")
    solver: str = option("blitz", "Blitz, or a baseline.", choices=SOLVERS)
    step_size: float = option(0.1, "AdaRDA's step η.")
    subsolver: str = option(
        "auto", "Solver of subproblems.", choices=("auto", "prox-newton", "cd", "farsa", "greedy")
    )
    region: str = option("ball", "Shape of the working-set region.", choices=("ball", "capsule"))
    greedy_rule: str = option("s", "Greedy selection: GS-s, GS-r or GS-q.", choices=("s", "r", "q"))
    greedy_search: str = option("exact", "How greedy descent searches.", choices=("exact", "hnsw"))
    warm_start: Any = option(None, "Start from this model.")
    checkpoint: Path | None = option(None, "Save to this folder after each pass; resume from it.")
    trace: Path | None = option(None, "Write one JSON line for each progress event.")
    seed: int = option(0, "Seed of folds and shuffles.")
    workers: int | None = option(None, "Fit on a local Dask cluster of this many processes.")
    scheduler: str | None = option(None, "Fit on the Dask cluster at this address.")


@dataclass(frozen=True, kw_only=True)
class PathOptions(FitOptions):
    """The options of `path`."""

    n_lambdas: int = option(20, "Number of λ values.")
    min_ratio: float = option(0.01, "The last λ, as a share of λ_max.")


@dataclass(frozen=True, kw_only=True)
class CvOptions(PathOptions):
    """The options of `cv`."""

    folds: int = option(5, "Number of folds.")
