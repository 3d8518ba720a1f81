"""Every command: its arguments, its options, and the module that carries it out."""

from dataclasses import Field, dataclass, fields
from pathlib import Path
from typing import Any

from blitz_ooc.declaration import Options, option, sections
from blitz_ooc.options import (
    EXPORT_FORMATS,
    SOLVERS,
    CompactOptions,
    ConvertOptions,
    CvOptions,
    EvaluateOptions,
    FitOptions,
    PathOptions,
    PredictOptions,
    Resources,
)

DEFAULT_STORE = "store.zarr"
LAST_HEADINGS = ("Resources", "Output")  # Most commands have these.
_PLOT_HELP = "Draw the result into this .png, .svg or .pdf file."


def _as_solvers(value: Any) -> tuple[str, ...]:
    names = [name.strip() for name in value.split(",")] if isinstance(value, str) else value
    if not isinstance(names, list | tuple) or not names or any(n not in SOLVERS for n in names):
        raise TypeError(f"some of {', '.join(SOLVERS)}, with commas between")
    return tuple(dict.fromkeys(names))


@dataclass(frozen=True, kw_only=True)
class View(Options):
    """The options that only the command line has: where results go, and how they look."""

    quiet: bool = option(False, "Log only warnings and errors.", heading="Output")


@dataclass(frozen=True, kw_only=True)
class ReportView(View):
    json: bool = option(False, "Print the result as one JSON object.")


@dataclass(frozen=True, kw_only=True)
class FitView(ReportView):
    output: Path = option(Path("model.json"), "Write the model here.")


@dataclass(frozen=True, kw_only=True)
class PathView(ReportView):
    output: Path = option(Path("models"), "Write the models into this folder.", metavar="DIR")
    plot: Path | None = option(None, _PLOT_HELP)


@dataclass(frozen=True, kw_only=True)
class CvView(FitView):
    plot: Path | None = option(None, _PLOT_HELP)


@dataclass(frozen=True, kw_only=True)
class CompareView(ReportView):
    output: Path | None = option(None, "Write the model with the least objective here.")
    solvers: tuple[str, ...] | None = option(
        None, f"The solvers to run, of {', '.join(SOLVERS)}.", metavar="A,B", check=_as_solvers
    )
    plot: Path | None = option(None, _PLOT_HELP)


@dataclass(frozen=True, kw_only=True)
class ShowView(ReportView):
    top: int = option(20, "Show this many features for each output.", at_least=1)
    plot: Path | None = option(None, _PLOT_HELP)


@dataclass(frozen=True, kw_only=True)
class TextView(View):
    output: Path | None = option(None, "Write to this file, not to standard output.")


@dataclass(frozen=True, kw_only=True)
class ExportView(TextView):
    format: str = option("liblinear", "The format to write.", choices=EXPORT_FORMATS)
    shift_ids: bool = option(False, "Add 1 to every feature id, since LIBLINEAR counts from 1.")


@dataclass(frozen=True)
class Command:
    """`module` of `commands/` has a function `name(*arguments, keywords, view)`.

    `keywords` are those of `options`, for the API. In `arguments`, X... is one or more, and
    [STORE] may be left out.
    """

    name: str
    arguments: str
    module: str
    options: type[Options]
    view: type[View]
    help: str

    @property
    def declared(self) -> dict[str, Field[Any]]:
        """Every option of the command, by its keyword."""
        return {each.name: each for each in (*fields(self.options), *fields(self.view))}

    @property
    def sections(self) -> dict[str, list[Field[Any]]]:
        """The options under their headings."""
        found = sections(self.declared.values())
        return dict(sorted(found.items(), key=lambda pair: pair[0] in LAST_HEADINGS))


# fmt: off
COMMANDS = {command.name: command for command in (
    Command("convert", "INPUT... STORE", "store", ConvertOptions, ReportView,
            "Write rows into a store.\n\nINPUT is LIBSVM text, plain or compressed, a .npz matrix, "
            "or a CSV, TSV or Parquet table; - is standard input."),
    Command("fit", "[STORE]", "fit", FitOptions, FitView,
            f"Train a model, certified by its duality gap.\n\nSTORE defaults to {DEFAULT_STORE}."),
    Command("predict", "MODEL DATA", "predict", PredictOptions, TextView,
            "Print one prediction a row.\n\nDATA is a store, or anything that convert reads."),
    Command("evaluate", "MODEL DATA", "predict", EvaluateOptions, ReportView,
            "Score a model on labelled rows.\n\nDATA is a store, or anything that convert reads."),
    Command("show", "MODEL", "show", Options, ShowView,
            "Print a model's problem, certificate and strongest features."),
    Command("info", "STORE", "store", Resources, ReportView,
            "Describe a store, and the least --mem that fits it."),
    Command("verify", "STORE", "store", Resources, ReportView,
            "Read and check every chunk of a store."),
    Command("compact", "STORE", "store", CompactOptions, ReportView,
            "Merge a store's segments."),
    Command("path", "[STORE]", "fit", PathOptions, PathView,
            f"Train a model for each λ along a path.\n\nSTORE defaults to {DEFAULT_STORE}."),
    Command("cv", "[STORE]", "fit", CvOptions, CvView,
            f"Choose λ by cross-validation.\n\nSTORE defaults to {DEFAULT_STORE}."),
    Command("compare", "[STORE]", "fit", FitOptions, CompareView,
            f"Run several solvers under one budget.\n\nSTORE defaults to {DEFAULT_STORE}."),
    Command("export", "MODEL", "export", Options, ExportView,
            "Write a model in another tool's format."),
    Command("compile", "", "compile", Options, ReportView,
            "Compile every kernel ahead of use, as when building an image."),
)}
# fmt: on
