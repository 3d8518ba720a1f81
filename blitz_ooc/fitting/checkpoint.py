"""A method's state on disk: named arrays, under a key that says what they are the state of."""

import logging
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.files import blaming, check_writable, write_atomically

_log = logging.getLogger("blitz_ooc")


class Checkpoint:
    """One file in `folder`. `key` is a digest of the data, the objective and the method."""

    def __init__(self, folder: Path, key: str) -> None:
        self._path, self._key = folder / "checkpoint.npz", key
        with blaming(folder):
            folder.mkdir(parents=True, exist_ok=True)
        check_writable(self._path)

    def save(self, arrays: Mapping[str, Array]) -> None:
        """Replace the checkpoint, atomically."""
        contents: dict[str, Any] = {"key": self._key, "count": len(arrays), **arrays}
        with write_atomically(self._path) as file:
            np.savez(file, **contents)

    def load(self) -> dict[str, Array] | None:
        """Return the saved arrays. A checkpoint that is damaged or another fit's is passed over."""
        if not self._path.exists():
            return None
        try:
            with zipfile.ZipFile(self._path) as archive:
                damaged = archive.testzip()
            with np.load(self._path, allow_pickle=False) as archive:
                if damaged or len(archive) != archive["count"] + 2:
                    raise ValueError("a part is altered or missing")
                if archive["key"] != self._key:
                    _log.warning("%s is of other data or options; starting afresh", self._path)
                    return None
                arrays = {name: archive[name] for name in archive if name not in ("key", "count")}
        except (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile) as error:
            _log.warning("%s is damaged (%s); starting afresh", self._path, error)
            return None
        _log.info("resuming from %s", self._path)
        return arrays
