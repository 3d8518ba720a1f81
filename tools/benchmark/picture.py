"""A race as a picture of time against memory."""

from collections.abc import Sequence
from itertools import cycle
from pathlib import Path

from matplotlib.figure import Figure

from tools.benchmark.tables import AtLeast, Row

_COLOURS = ("#c2410c", "#1d4ed8", "#0f766e", "#7e22ce", "#64748b", "#a16207", "#0f172a")


def draw(rows: Sequence[Row], path: Path) -> None:
    """Draw each solver that ran. One that was stopped points upwards."""
    figure = Figure(figsize=(7.5, 2.6), dpi=110, layout="constrained")
    axes = figure.subplots()
    for row, colour in zip((row for row in rows if row["seconds"]), cycle(_COLOURS)):
        is_bound = isinstance(row["seconds"], AtLeast)
        seconds, size = (
            row["seconds"].at_least if is_bound else row["seconds"],
            row["peak MB"] / 1e3,
        )
        label = f"{row['solver']}: {'over ' * is_bound}{seconds:.3g} s, {size:.2g} GB"
        axes.scatter(
            size, seconds, 60, colour, marker="^" if is_bound else "o", label=label, zorder=3
        )
    figure.legend(loc="outside right upper", frameon=False, labelcolor="markerfacecolor")
    axes.set_xlim(0, 1.05 * axes.get_xlim()[1])
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.set(xlabel="Peak memory, GB", ylabel="Seconds to the optimum")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    figure.savefig(path, metadata={"Software": None} if path.suffix == ".png" else None)
