"""A state on disk, under a key that says what it is the state of.

Its layout is the same for every method: λ_max, the outcomes, and the method's own extras.
"""

import itertools
import zipfile
from collections.abc import Iterator
from dataclasses import astuple, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outcome, State
from blitz_ooc.model import Output
from blitz_ooc.runtime.files import blaming, check_writable, write_atomically
from blitz_ooc.runtime.log import log

_OUTPUT_PARTS = "intercept", "features", "weights"


@dataclass(frozen=True)
class Saved:
    """What a checkpoint kept of a state."""

    lambda_max: float
    outcomes: list[list[Outcome]]
    extras: dict[str, Array]


class Checkpoint:
    """One file in `folder`. `key` is a digest of the data, the objective and the method."""

    def __init__(self, folder: Path, key: str) -> None:
        self._path, self._key = folder / "checkpoint.npz", key
        with blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
        check_writable(self._path)

    def save(self, state: State) -> None:
        """Replace the checkpoint, atomically."""
        outcomes = [outcome for row in state.outcomes for outcome in row]
        arrays: dict[str, Any] = {"lambda_max": state.lambda_max or 0.0, **state.extras()}
        figures = [
            (len(each.outputs), *astuple(each.certificate), each.validation, each.least_loss)
            for each in outcomes
        ]
        arrays["outcomes"] = np.reshape(figures, (len(state.outcomes), -1, len(figures[0])))
        for k, output in enumerate(output for each in outcomes for output in each.outputs):
            arrays |= {f"{part}-{k}": getattr(output, part) for part in _OUTPUT_PARTS}
        with write_atomically(self._path) as file:
            np.savez(file, key=self._key, count=len(arrays), **arrays)

    def load(self) -> Saved | None:
        """Return what was saved. A checkpoint that is damaged or another fit's is passed over."""
        if not self._path.exists():
            return None
        try:
            with zipfile.ZipFile(self._path) as archive:
                damaged = archive.testzip()
            with np.load(self._path, allow_pickle=False) as archive:
                if damaged or len(archive) != archive["count"] + 2:
                    raise ValueError("a part is altered or missing")
                if archive["key"] != self._key:
                    log.warning("%s is of other data or options; starting afresh", self._path)
                    return None
                arrays = {name: archive[name] for name in archive if name not in ("key", "count")}
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            log.warning("%s is damaged (%s); starting afresh", self._path, error)
            return None
        log.info("resuming from %s", self._path)
        outcomes, numbers = [], itertools.count()
        for figures in arrays.pop("outcomes").tolist():
            outcomes.append([_outcome(arrays, numbers, *each) for each in figures])
        return Saved(float(arrays.pop("lambda_max")), outcomes, arrays)


def _outcome(arrays: dict[str, Any], numbers: Iterator[int], *figures: float) -> Outcome:
    own = itertools.islice(numbers, int(figures[0]))
    outputs = tuple(Output(*(arrays.pop(f"{part}-{k}") for part in _OUTPUT_PARTS)) for k in own)
    return Outcome(outputs, Certificate(*figures[1:3]), *figures[3:])
