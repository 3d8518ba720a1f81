"""Results as Markdown tables and as JSON, both written row by row."""

import json
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.benchmark.processes import Run

Row = dict[str, Any]


@dataclass(frozen=True)
class AtLeast:
    """A figure from a run that was stopped before it got there."""

    at_least: float


def figure(value: float, exact: bool) -> float | AtLeast:
    """Return a figure, or the bound that it is if it is not `exact`."""
    return value if exact else AtLeast(value)


def megabytes(size: int | None) -> int | None:
    """Return a size in units of 10⁶ bytes, rounded up."""
    return None if size is None else -(-size // 10**6)


def summary(result: Run) -> Row:
    """Return the columns that every fit has. One that was killed has no report."""
    report = result.report if result.status >= 0 else {}
    return {
        "seconds": figure(result.seconds, result.status == 0),
        "peak MB": megabytes(result.peak_rss),
        "passes": report.get("passes"),
        "gap": report.get("relative_gap"),
    }


class Table:
    """The rows of one suite. A row with other columns than the last starts a new table."""

    def __init__(self, suite: str, folder: Path, settings: Row) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._path = folder / f"{suite}-{time.strftime('%Y%m%d-%H%M%S')}.json"
        self._settings = settings
        self._rows: list[Row] = []
        print(f"\n## {suite}", flush=True)

    def add(self, row: Row) -> None:
        """Print a row, and save all rows so far."""
        if not self._rows or list(row) != list(self._rows[-1]):
            print(f"\n| {' | '.join(row)} |\n|{' --- |' * len(row)}")
        print(f"| {' | '.join(map(_cell, row.values()))} |", flush=True)
        self._rows.append(row)
        draft = self._path.with_suffix(".part")
        draft.write_text(json.dumps(self._settings | {"rows": self._rows}, indent=1, default=vars))
        draft.replace(self._path)


def _cell(value: Any) -> str:
    if isinstance(value, AtLeast):
        return f"> {_cell(value.at_least)}"
    if isinstance(value, float):
        return f"{value:.0f}" if 100 <= abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)
