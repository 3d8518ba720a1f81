"""A race as a picture of time against memory."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from tools.benchmark.tables import AtLeast, Row

_OURS, _THEIRS = "#c2410c", "#334155"


def draw(rows: Sequence[Row], path: Path) -> None:
    """Draw each solver that ran. The first is ours. One that was stopped points upwards."""
    figure = Figure(figsize=(7, 3.2), dpi=110, layout="constrained")
    axes = figure.subplots()
    for row in rows:
        if row["seconds"] is None:
            continue
        is_bound = isinstance(row["seconds"], AtLeast)
        seconds = row["seconds"].at_least if is_bound else row["seconds"]
        point, colour = (row["peak MB"] / 1000, seconds), _OURS if row is rows[0] else _THEIRS
        axes.scatter(*point, color=colour, marker="^" if is_bound else "o", zorder=3)
        label = f"{row['solver']}\n{'> ' * is_bound}{seconds:.3g} s, {point[0]:.2g} GB"
        axes.annotate(label, point, (7, -9), textcoords="offset points", color=colour, size=9)
    axes.set_xlim(0, 1.2 * axes.get_xlim()[1])
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.set(xlabel="Peak memory, GB", ylabel="Seconds to the optimum")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
    figure.savefig(path, metadata={"Software": None} if path.suffix == ".png" else None)
