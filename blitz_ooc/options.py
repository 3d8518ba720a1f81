"""Every option, declared once. The CLI, the config file and the API all read these classes.

A field's name is its keyword; its flag has dashes for underscores. This module imports
nothing heavy, because `--help` loads it.
"""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

from blitz_ooc.declaration import Options, Pairs, as_path, flag_of, option
from blitz_ooc.errors import OptionError
from blitz_ooc.registry import Registry
from blitz_ooc.runtime.memory import parse_size
from blitz_ooc.table_flags import as_crosses, as_name, as_names, as_separator

LOSSES: Registry[Any] = Registry("blitz_ooc.losses", first=("logistic", "squared"))
PENALTIES: Registry[Any] = Registry("blitz_ooc.penalties")
BASELINES: Registry[Any] = Registry("blitz_ooc.methods.baselines")
SOLVERS = ("blitz", *BASELINES)
MISSING_RULES = ("mean", "zero", "error")
EXPORT_FORMATS = ("liblinear", "csv")

_COLUMN: dict[str, Any] = {"metavar": "NAME", "check": as_name, "table": True}
_COLUMNS: dict[str, Any] = {
    "metavar": "COLUMNS",
    "check": as_names,
    "table": True,
    "repeats": True,
}


def _as_size(value: Any) -> str | int:
    try:
        size = parse_size(value)
    except (OptionError, OverflowError):
        raise TypeError("a size such as 512MB, 1.5GB or 1GiB") from None
    return value if isinstance(value, str) else size


def _as_path_or_model(value: Any) -> Any:
    return value if hasattr(value, "outputs") else as_path(value)


@dataclass(frozen=True, kw_only=True)
class Resources(Options):
    """What a command that reads data may use."""

    mem: str | int | None = option(
        None,
        "Peak memory, such as 1GB; by default half of what is free.",
        metavar="SIZE",
        check=_as_size,
    )
    threads: int | None = option(
        None, "Threads to use; by default every core.", at_least=1, at_most=1024
    )
    scratch: Path | None = option(
        None, "Folder for working files; by default beside the output.", metavar="DIR"
    )


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Resources):
    """How rows are read, by `convert`, `predict` and `evaluate`."""

    exclusive: ClassVar[Pairs] = (("labels", "label_column"),)

    labels: Path | None = option(None, "The labels of a .npz matrix, one a row.")
    label_column: str | None = option(
        None, "The column of a table that holds the labels.", **_COLUMN
    )
    skip_bad_rows: bool = option(False, "Skip, count and report rows that cannot be read.")
    sum_duplicates: bool = option(False, "Add up the values of an id that a LIBSVM row repeats.")
    decimal_mark: str | None = option(
        None, "A text table's decimal mark; the other marks thousands.", choices=("point", "comma")
    )
    encoding: str | None = option(
        None, "That of text which is not UTF-8, such as cp1252.", metavar="NAME"
    )
    header: bool | None = option(
        None,
        "Whether a text table has a header; if not, its columns are named 1, 2, 3 ...",
        table=True,
    )
    quotes: bool | None = option(None, 'Whether " encloses cells, or is an ordinary character.')
    separator: str | None = option(
        None,
        "What stands between cells, where it cannot be told.",
        metavar="C",
        check=as_separator,
        table=True,
    )
    missing: str | None = option(
        None,
        "What fills a table's missing number; by default mean, or error with --skip-bad-rows.",
        choices=MISSING_RULES,
    )

    @property
    def table_flag(self) -> str | None:
        """A flag that was given and means nothing but for a table, if any was."""
        names = (each.name for each in fields(self) if each.metadata.get("table"))
        name = next((name for name in names if getattr(self, name) is not None), None)
        return name and flag_of(f"no_{name}" if getattr(self, name) is False else name)


@dataclass(frozen=True, kw_only=True)
class PredictOptions(ReadOptions):
    """The options of `predict`."""

    exclusive = (*ReadOptions.exclusive, ("scores", "probability"))

    scores: bool = option(False, "Give each row's score, or one for each of several classes.")
    probability: bool = option(
        False, "Give the second class's probability, or one for each of several classes."
    )
    keep: tuple[str, ...] | None = option(None, "Write CSV, with these columns first.", **_COLUMNS)


@dataclass(frozen=True, kw_only=True)
class TableOptions(ReadOptions):
    """How the columns of a table become features. A store and its models remember these."""

    ignore: tuple[str, ...] | None = option(None, "Leave these out, as in Id,C1..C21.", **_COLUMNS)
    categorical: tuple[str, ...] | None = option(None, "Make these categories.", **_COLUMNS)
    numeric: tuple[str, ...] | None = option(None, "Make these numbers.", **_COLUMNS)
    text: tuple[str, ...] | None = option(
        None, "Make these free text: a feature a word.", **_COLUMNS
    )
    ngrams: int | None = option(
        None, "Use runs of up to this many words; by default 1.", at_least=1, at_most=16, table=True
    )
    cross: tuple[str | tuple[str, str], ...] | None = option(
        None,
        "Add the products of two columns' features.",
        **_COLUMNS | {"metavar": "A:B", "check": as_crosses},
    )
    weight_column: str | None = option(None, "The column that holds row weights.", **_COLUMN)


@dataclass(frozen=True, kw_only=True)
class ConvertOptions(TableOptions):
    """The options of `convert`."""

    exclusive = (*ReadOptions.exclusive, ("overwrite", "append"), ("weights", "weight_column"))

    codec: str = option("blosc", "Compression.", choices=("blosc", "zstd", "gzip"))
    dtype: str = option("auto", "Type of stored values.", choices=("auto", "float32", "float64"))
    overwrite: bool = option(False, "Replace an existing store.")
    append: bool = option(False, "Add the rows to an existing store.")
    merge: bool = option(True, "Let an append merge the newest segments, once there are many.")
    segment_rows: int | None = option(None, "Start a new segment after this many rows.", at_least=1)
    weights: Path | None = option(None, "Row weights, one number a row.")
    format_version: int | None = option(
        None,
        "The store's format; by default the oldest that holds the rows.",
        at_least=1,
        at_most=2,
    )


@dataclass(frozen=True, kw_only=True)
class CompactOptions(Resources):
    """The options of `compact`."""

    segment_rows: int | None = option(
        None, "Rows in each segment; by default all in one.", at_least=1
    )
    keep_last: int | None = option(
        None, "First drop all but this many of the latest appends.", at_least=1
    )


@dataclass(frozen=True, kw_only=True)
class FitOptions(Resources):
    """The options of `fit`."""

    exclusive = (("lambda_", "lambda_ratio"), ("workers", "scheduler"))

    loss: str | None = option(
        None, "By default logistic for two labels, else squared.", choices=LOSSES
    )
    penalty: str = option("l1", "The kind of penalty.", choices=PENALTIES)
    lambda_: float | None = option(None, "The penalty's strength λ.", above=0)
    lambda_ratio: float | None = option(None, "λ as a share of λ_max; by default 0.01.", above=0)
    standardize: bool = option(True, "Scale each feature's penalty by its standard deviation.")
    intercept: bool = option(True, "Fit an unpenalised intercept.")
    l1_ratio: float = option(
        1.0, "The L1 share of the penalty; the rest is L2.", at_least=0, at_most=1
    )
    positive: bool = option(False, "Allow no negative weight.")
    penalty_factors: Path | None = option(None, "Lines of 'feature-id factor'; 0 is no penalty.")
    groups: Path | None = option(None, "Lines of 'feature-id group', for the group lasso.")
    class_weight: str | None = option(
        None, "Give each class the same weight.", choices=("balanced",)
    )
    min_count: int = option(1, "Drop features with fewer non-zeros.", at_least=0)
    huber_delta: float = option(1.0, "Where the Huber loss turns linear.", above=0, loss="huber")
    quantile: float = option(
        0.5, "The level of the quantile loss.", above=0, below=1, loss="quantile"
    )
    tol: float = option(
        1e-4, "Stop when the duality gap over the objective is at most this.", above=0
    )
    max_passes: int | None = option(None, "Stop after this many passes over the data.", at_least=1)
    max_seconds: float | None = option(None, "Stop after this long.", at_least=0)
    solver: str = option("blitz", "Blitz, or a baseline.", choices=SOLVERS)
    plan: str = option(
        "auto",
        "Keep vectors over rows (wide), or nothing for each row (tall).",
        choices=("auto", "wide", "tall"),
    )
    step_size: float = option(0.1, "AdaRDA's step η.", above=0)
    subsolver: str = option(
        "auto", "Solver of subproblems.", choices=("auto", "prox-newton", "cd", "farsa", "greedy")
    )
    region: str = option("capsule", "Shape of the working-set region.", choices=("ball", "capsule"))
    greedy_rule: str = option("s", "Greedy selection: GS-s, GS-r or GS-q.", choices=("s", "r", "q"))
    greedy_search: str = option("exact", "How greedy descent searches.", choices=("exact", "hnsw"))
    warm_start: Any = option(
        None, "Start from this model.", metavar="MODEL", check=_as_path_or_model
    )
    checkpoint: Path | None = option(
        None, "Save to this folder after each pass; resume from it.", metavar="DIR"
    )
    trace: Path | None = option(None, "Write one JSON line for each progress event.")
    seed: int = option(0, "Seed of folds and shuffles.", at_least=0)
    workers: int | None = option(
        None, "Fit on a local Dask cluster of this many processes.", at_least=1
    )
    scheduler: str | None = option(
        None, "Fit on the Dask cluster at this address.", metavar="ADDRESS"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        for each in fields(self):
            loss = each.metadata.get("loss", self.loss)
            if loss != self.loss and getattr(self, each.name) != each.default:
                raise OptionError(f"{flag_of(each.name)} has no effect without --loss {loss}")
        self._check_lambda()

    def parameters_of(self, loss: str) -> dict[str, Any]:
        """Return the options that are declared as this loss's own."""
        names = (each.name for each in fields(self) if each.metadata.get("loss") == loss)
        return {name: getattr(self, name) for name in names}

    def _check_lambda(self) -> None:
        if self.l1_ratio == 0 and self.lambda_ is None:
            raise OptionError("--l1-ratio 0 has no λ_max to take a share of; give --lambda")


@dataclass(frozen=True, kw_only=True)
class PathOptions(FitOptions):
    """The options of `path`."""

    n_lambdas: int = option(20, "Number of λ values.", at_least=1)
    min_ratio: float = option(0.01, "The last λ, as a share of λ_max.", above=0, below=1)

    def _check_lambda(self) -> None:
        if self.lambda_ is not None or self.lambda_ratio is not None:
            raise OptionError(
                "a path has many values of λ; in place of --lambda or --lambda-ratio, "
                "give --min-ratio and --n-lambdas"
            )


@dataclass(frozen=True, kw_only=True)
class CvOptions(PathOptions):
    """The options of `cv`."""

    folds: int = option(5, "Number of folds.", at_least=2)
