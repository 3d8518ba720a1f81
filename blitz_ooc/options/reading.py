"""The options of the commands that read rows, or rewrite a store."""

from dataclasses import dataclass, fields
from itertools import combinations
from pathlib import Path
from typing import Any, ClassVar

from blitz_ooc.declaration import Pairs, flag_of, option
from blitz_ooc.options.resources import ClusterOptions, Resources
from blitz_ooc.table_flags import (
    InMemory,
    as_crosses,
    as_name,
    as_names,
    as_row_values,
    as_separator,
)

MISSING_RULES = ("mean", "zero", "error")
EXPORT_FORMATS = ("liblinear", "csv")

_COLUMN: dict[str, Any] = {"metavar": "NAME", "check": as_name, "table": True}
_COLUMNS: dict[str, Any] = {
    "metavar": "COLUMNS",
    "check": as_names,
    "table": True,
    "repeats": True,
}


@dataclass(frozen=True, kw_only=True)
class ReadOptions(Resources):
    """How rows are read, by `convert`, `predict` and `evaluate`."""

    exclusive: ClassVar[Pairs] = (
        ("labels", "label_column"),
        *combinations(("offsets", "offset_column", "exposure_column"), 2),
    )

    labels: Path | None = option(
        None, "The labels of a .npz matrix, one a row.", heading="Labels, weights and offsets"
    )
    label_column: str | None = option(
        None, "The column of a table that holds the labels.", **_COLUMN
    )
    offsets: Path | InMemory | None = option(
        None, "A term that is added to each row's score, one number a row.", check=as_row_values
    )
    offset_column: str | None = option(None, "The column that holds the offsets.", **_COLUMN)
    exposure_column: str | None = option(
        None, "The column whose logarithms are the offsets.", **_COLUMN
    )
    skip_bad_rows: bool = option(
        False, "Skip, count and report rows that cannot be read.", heading="Reading"
    )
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
        "What stands between cells, if it cannot be told: one character, or tab.",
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

    scores: bool = option(
        False, "Give each row's score, or one for each of several classes.", heading="Predictions"
    )
    probability: bool = option(
        False, "Give the second class's probability, or one for each of several classes."
    )
    keep: tuple[str, ...] | None = option(None, "Write CSV, with these columns first.", **_COLUMNS)


@dataclass(frozen=True, kw_only=True)
class EvaluateOptions(ReadOptions):
    """How labelled rows are read, by `evaluate` and `convert`."""

    exclusive: ClassVar[Pairs] = (*ReadOptions.exclusive, ("events", "event_column"))

    events: Path | InMemory | None = option(
        None,
        "Whether each row's time ended in an event, one value a row.",
        check=as_row_values,
        heading="Labels, weights and offsets",
    )
    event_column: str | None = option(
        None, "The column of events: of its two values, the greater is one.", **_COLUMN
    )


@dataclass(frozen=True, kw_only=True)
class TableOptions(EvaluateOptions):
    """How the columns of a table become features. A store and its models remember these."""

    ignore: tuple[str, ...] | None = option(
        None, "Leave these out, as in Id,C1..C21.", heading="Columns of a table", **_COLUMNS
    )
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
    weight_column: str | None = option(
        None, "The column that holds row weights.", heading="Labels, weights and offsets", **_COLUMN
    )


@dataclass(frozen=True, kw_only=True)
class ConvertOptions(ClusterOptions, TableOptions):
    """The options of `convert`."""

    exclusive = (
        *TableOptions.exclusive,
        *ClusterOptions.exclusive,
        ("overwrite", "append"),
        ("weights", "weight_column"),
    )

    codec: str = option(
        "blosc",
        "Compression; blosc is the fastest to read.",
        choices=("blosc", "zstd", "gzip"),
        heading="Store",
    )
    dtype: str = option(
        "auto",
        "Type of stored values; auto is float32 where nothing is lost.",
        choices=("auto", "float32", "float64"),
    )
    overwrite: bool = option(False, "Replace an existing store, but never another folder.")
    append: bool = option(False, "Add the rows to the store, unless it has them already.")
    merge: bool = option(True, "Let an append merge the newest segments, once there are many.")
    segment_rows: int | None = option(None, "Start a new segment after this many rows.", at_least=1)
    weights: Path | InMemory | None = option(
        None,
        "Row weights, one number a row.",
        check=as_row_values,
        heading="Labels, weights and offsets",
    )
    format_version: int | None = option(
        None,
        "The store's format; by default the oldest that holds the rows.",
        at_least=1,
        at_most=3,
        heading="Store",
    )


@dataclass(frozen=True, kw_only=True)
class CompactOptions(Resources):
    """The options of `compact`."""

    segment_rows: int | None = option(
        None, "Rows in each segment; by default all in one.", at_least=1, heading="Store"
    )
    keep_last: int | None = option(
        None, "First drop all but this many of the latest appends.", at_least=1
    )
