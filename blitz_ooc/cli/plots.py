"""The pictures of `path`, `cv`, `compare` and `show`. matplotlib is loaded only for `--plot`."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from blitz_ooc.arrays import Array, positions_of
from blitz_ooc.cli.escapes import escaped
from blitz_ooc.errors import OptionError, import_extra
from blitz_ooc.model import Model
from blitz_ooc.model.summary import ModelSummary, OutputSummary
from blitz_ooc.runtime.files import check_writable, write_atomically
from blitz_ooc.runtime.log import log
from blitz_ooc.runtime.memory import MB

if TYPE_CHECKING:
    from blitz_ooc.api.compare import Run
    from blitz_ooc.api.fit import CvResult

MEMORY_BYTES = 60 * MB  # matplotlib, its fonts and one canvas.

_FORMATS = ("png", "svg", "pdf")
_MOST_CURVES = 200
_NAMED_CURVES = 10
_LEAST_SUBOPTIMALITY = 1e-10  # Where the best run, which has none, is drawn.
_MOST_BARS = 50
_MOST_PANELS, _PANELS_ACROSS = 12, 3
_LONGEST_LABEL = 40
_LONGEST_BAR = 1e300  # Beyond it, matplotlib overflows in placing ticks.
_NO_GLYPH = r"Glyph \d+ |Matplotlib currently does not support"
_LITERAL = {"parse_math": False, "usetex": False}  # For users' text, in which $ is a dollar.


def prepare(path: Path) -> None:
    """Raise now any error that drawing into `path` would raise after long work."""
    if _format_of(path) not in _FORMATS:
        raise OptionError(f"--plot must name a .png, .svg or .pdf file, not '{path}'")
    import_extra("matplotlib.figure", "plot", "--plot")
    check_writable(path)


def draw_path(models: Sequence[Model], path: Path) -> None:
    """Draw each weight against λ. Of many, those that enter the path first are drawn."""
    lambdas = [model.report.lambda_ for model in models]
    curves = _first_to_enter(models)
    figure = _figure(8, 4.6)
    axes = figure.subplots()
    for rank, ((output, feature), label) in enumerate(curves.items()):
        weights = [_weight(model, output, feature) for model in models]
        if rank < _NAMED_CURVES:
            axes.plot(lambdas, weights, label=label, zorder=3, marker="." * (len(models) == 1))
        else:
            axes.plot(lambdas, weights, color="0.7", linewidth=0.6)
    axes.axhline(0, color="black", linewidth=0.6)
    is_cut = len(curves) == _MOST_CURVES
    axes.set_ylabel(f"weight (first {_MOST_CURVES} to enter)" if is_cut else "weight")
    _lambda_axes(axes, lambdas, [model.report.n_nonzero for model in models])
    if curves:
        legend = figure.legend(loc="outside right center", title="first to enter", frameon=False)
        for text, label in zip(legend.get_texts(), curves.values(), strict=False):
            text.set(text=label, **_LITERAL)
    _save(figure, path)


def draw_validation(result: "CvResult", path: Path) -> None:
    """Draw the validation curve, with one standard error each way, and the two chosen λ."""
    figure = _figure(7, 4.6)
    axes = figure.subplots()
    curve = (result.lambdas, result.validation_mean, result.validation_error)
    axes.errorbar(*curve, marker="o", markersize=4, capsize=3, ecolor="0.5")
    axes.axvline(result.lambda_best, color="C3", label=f"best: λ = {result.lambda_best:.4g}")
    within = f"within one standard error: λ = {result.lambda_1se:.4g}"
    axes.axvline(result.lambda_1se, color="C2", linestyle="--", label=within)
    axes.set_ylabel(f"validation {result.metric.replace('_', ' ')}")
    _lambda_axes(axes, result.lambdas, [report.n_nonzero for report in result.path.reports])
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    _save(figure, path)


def draw_comparison(runs: Sequence["Run"], path: Path) -> None:
    """Draw Figure 5 of the Blitz paper, with a row for each cost: time, passes and traffic."""
    costs = {"seconds": "time (s)", "passes": "passes over the data"}
    if any(np.any(_numbers(run.bytes_exchanged) > 0) for run in runs):
        costs["bytes_exchanged"] = "bytes exchanged"
    figure = _figure(11, 3 * len(costs) + 0.5)
    grid = figure.subplots(len(costs), 3, sharex="row")  # A panel may have no point of its own.
    for row, (cost, cost_name) in zip(grid, costs.items(), strict=True):
        for axes, measure in zip(row, ("suboptimality", "precision", "recall"), strict=True):
            for run in runs:
                values = _numbers(getattr(run, measure))
                if measure == "suboptimality":
                    values = np.maximum(values, _LEAST_SUBOPTIMALITY)
                style = {"linewidth": 2.4, "zorder": 3} if run.label == "blitz" else {}
                axes.plot(_numbers(getattr(run, cost)), values, ".-", label=run.label, **style)
            axes.set(xlabel=cost_name, ylabel=measure, ylim=(-0.03, 1.03))
            axes.set_xscale("log" if cost == "bytes_exchanged" else "linear")
            axes.grid(alpha=0.3)
        row[0].set(ylabel="relative suboptimality", yscale="log", autoscaley_on=True)
        row[0].autoscale_view()
    handles, labels = grid[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=7, frameon=False)
    _save(figure, path)


def draw_strongest(summary: ModelSummary, path: Path) -> None:
    """Draw a bar for each of the strongest features, in a panel for each output."""
    outputs = summary.outputs[:_MOST_PANELS]
    n_bars = max(len(output.strongest) for output in outputs)
    if n_bars > _MOST_BARS:
        log.info("the plot has only the strongest %d features of an output", _MOST_BARS)
    if len(summary.outputs) > _MOST_PANELS:
        log.info("the plot has only the first %d classes", _MOST_PANELS)
    n_bars, across = min(max(n_bars, 1), _MOST_BARS), min(len(outputs), _PANELS_ACROSS)
    down = -(-len(outputs) // across)
    figure = _figure(6 * across + 2, (0.22 * n_bars + 1.3) * down)
    for place, output in enumerate(outputs, 1):
        _draw_bars(figure.add_subplot(down, across, place), output, summary.ranked_by, n_bars)
    _save(figure, path)


def _draw_bars(axes: Any, output: OutputSummary, ranked_by: str, n_bars: int) -> None:
    features = output.strongest[:n_bars]
    lengths = _numbers([getattr(each, ranked_by) for each in features])
    lengths = lengths.clip(-_LONGEST_BAR, _LONGEST_BAR)
    labels = [f"feature {f.feature}" if f.name is None else _label(f.name) for f in features]
    places = range(len(features))
    axes.barh(places, lengths, color=["C0" if length > 0 else "C1" for length in lengths])
    axes.set_yticks(places, labels, fontsize=9, **_LITERAL)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.locator_params(axis="x", nbins=5)
    measure = "weight × standard deviation" if ranked_by == "effect" else "weight"
    axes.set(xlabel=measure, ylim=(n_bars - 0.4, -0.6))
    title = "" if output.label is None else f"class {_label(output.label)}: "
    title += f"{len(features)} of {output.n_nonzero:,} weights"
    axes.set_title(title, fontsize=10, loc="right", **_LITERAL)


def _label(name: object) -> str:
    """Return a name that fits. A long one loses its middle, since a level stands at the end."""
    text, half = escaped(str(name)), _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def _numbers(values: Any) -> Array:
    return np.array(values, np.float64)  # None becomes NaN, which is not drawn.


def _first_to_enter(models: Sequence[Model]) -> dict[tuple[int, int], str]:
    """Return a label for each (output, feature), in the order in which they gain a weight."""
    curves: dict[tuple[int, int], str] = {}
    for model in models:
        entering = [
            (-abs(output.weights[k]), index, int(k))
            for index, output in enumerate(model.outputs)
            for k in np.argsort(-np.abs(output.weights))[:_MOST_CURVES]
        ]
        for _, index, k in sorted(entering):
            output = model.outputs[index]
            feature = int(output.features[k])
            label = escaped(output.names[k][:30]) if output.names else f"feature {feature}"
            if model.classes and len(model.outputs) > 1:
                label += f", class {_label(model.classes[index])}"
            curves.setdefault((index, feature), " " + label)  # "_x" would hide.
            if len(curves) == _MOST_CURVES:
                return curves
    return curves


def _weight(model: Model, index: int, feature: int) -> float:
    output = model.outputs[index]
    places, _ = positions_of(output.features, np.array([feature], np.uint64))
    return float(output.weights[places].sum())


def _lambda_axes(axes: Any, lambdas: Any, sizes: Sequence[int]) -> None:
    """Let λ fall from left to right, with the models' sizes along the top."""
    axes.set(xscale="log", xlabel="λ")
    axes.invert_xaxis()
    step = -(-len(sizes) // 10)
    top = axes.secondary_xaxis("top", xlabel="non-zero weights")
    top.set_xticks(lambdas[::step], [f"{size:,}" for size in sizes[::step]])
    top.minorticks_off()


def _format_of(path: Path) -> str:
    return path.suffix.removeprefix(".").lower()


def _figure(width: float, height: float) -> Any:
    figures = import_extra("matplotlib.figure", "plot", "--plot")
    return figures.Figure((width, height), dpi=100, layout="constrained")


def _save(figure: Any, path: Path) -> None:
    with write_atomically(path) as file, warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", _NO_GLYPH)
        figure.savefig(file, format=_format_of(path))
    others = [each for each in caught if not re.match(_NO_GLYPH, str(each.message))]
    for each in others:
        warnings.warn(each.message, stacklevel=2)
    if len(others) < len(caught):  # matplotlib warns of each character, and prints it as it is.
        log.warning(
            "the plot's font lacks some characters of the names; "
            "set font.family in matplotlibrc to one that has them"
        )
    log.info("wrote %s", path)
