"""What works with what, as Markdown. Each cell is what the choice of a method answers."""

from collections import defaultdict
from typing import Any

from blitz_ooc.api.methods import method_for
from blitz_ooc.errors import OptionError
from blitz_ooc.fitting.method import Method, Need
from blitz_ooc.options import BASELINES, LOSSES, FitOptions

_RIDGE = {"l1_ratio": 0, "lambda_": 1}
_KINKED = [name for name in LOSSES if LOSSES[name].is_kinked]
_COLUMNS: dict[str, dict[str, Any]] = {
    "Wide": {"plan": "wide"},
    "Tall": {"plan": "tall"},
    "Groups, wide": {"groups": "columns", "plan": "wide"},
    "Groups, tall": {"groups": "columns", "plan": "tall"},
    ", ".join(_KINKED).capitalize(): {"loss": _KINKED[0], **_RIDGE},
    **{f"`{name}`": {"solver": name} for name in BASELINES},
}
# What only the data can ask for is given as the need itself.
_ROWS: dict[str, dict[str, Any] | Need] = {
    "Offsets": Need.OFFSETS,
    "`--l1-ratio` between 0 and 1": {"l1_ratio": 0.5},
    "`--l1-ratio 0`": _RIDGE,
    "`--positive`": {"positive": True},
    "`--bounds`": {"bounds": "file"},
    "`--penalty-factors`": {"penalty_factors": "file"},
    "A factor of 0": Need.FREE_COLUMNS,
    "`--penalty mcp`, `scad`": {"penalty": "mcp"},
    "`--relax`": {"relax": True},
    **{
        f"`--subsolver {name}`": {"subsolver": name}
        for name in ("prox-newton", "cd", "greedy", "farsa")
    },
    "`path`, `cv`": Need.PATH | Need.CV,
    "`--warm-start`": {"warm_start": "file"},
    "`--checkpoint`": {"checkpoint": "folder"},
    "A cluster": {"workers": 2},
}


def table() -> str:
    losses = defaultdict(list)
    for name in (name for name in LOSSES if name not in _KINKED):
        cells = ("" if "loss" in own else _cell(own, {"loss": name}) for own in _COLUMNS.values())
        losses[tuple(cells)].append(f"`{name}`")
    rows = [["", *_COLUMNS], ["---"] * (len(_COLUMNS) + 1)]
    rows += [[", ".join(names), *cells] for cells, names in losses.items()]
    rows += [
        [name, *(_cell(own, asked) for own in _COLUMNS.values())] for name, asked in _ROWS.items()
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _cell(own: dict[str, Any], asked: dict[str, Any] | Need) -> str:
    if isinstance(asked, Need):
        return "✓" if asked in _method(own).supports else "–"
    try:
        _method(own | asked)
    except OptionError:
        return "–"
    return "✓"


def _method(keywords: dict[str, Any]) -> Method:
    return method_for(FitOptions(**keywords))
