"""A state on disk, under a key that says what it is the state of.

Its layout is the same for every method: λ_max, the outcomes, and the method's own extras.
"""

import itertools
import zipfile
from collections.abc import Iterator
from dataclasses import astuple, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.duality import Certificate
from blitz_ooc.fitting.state import Outcome, State
from blitz_ooc.model import Output
from blitz_ooc.penalties.base.stage import Stage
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
            (
                len(each.outputs),
                each.is_last,
                *astuple(each.certificate),
                each.validation,
                each.least_loss,
            )
            for each in outcomes
        ]
        arrays["outcomes"] = np.reshape(figures, (len(state.outcomes), -1, len(figures[0])))
        for k, output in enumerate(output for each in outcomes for output in each.outputs):
            arrays |= {f"{part}-{k}": getattr(output, part) for part in _OUTPUT_PARTS}
        for k, each in enumerate(outcomes):
            if each.stage is not None:
                arrays |= {f"stage-{k}-{part}": value for part, value in vars(each.stage).items()}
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
        outputs, stages = _outputs(arrays), _stages(arrays)
        table = arrays.pop("outcomes").tolist()
        outcomes = [[_outcome(outputs, next(stages), *each) for each in row] for row in table]
        return Saved(float(arrays.pop("lambda_max")), outcomes, arrays)


def _outputs(arrays: dict[str, Any]) -> Iterator[Output]:
    for k in itertools.count():
        yield Output(*(arrays.pop(f"{part}-{k}") for part in _OUTPUT_PARTS))


def _stages(arrays: dict[str, Any]) -> Iterator[Stage | None]:
    for k in itertools.count():
        ids, shares, is_relaxed = (arrays.pop(f"stage-{k}-{f.name}", None) for f in fields(Stage))
        yield None if ids is None else Stage(ids, shares, bool(is_relaxed))


def _outcome(outputs: Iterator[Output], stage: Stage | None, *figures: float) -> Outcome:
    count, is_last, objective, bound, validation, least_loss = figures
    own, certificate = tuple(itertools.islice(outputs, int(count))), Certificate(objective, bound)
    return Outcome(own, certificate, validation, least_loss, stage, bool(is_last))
