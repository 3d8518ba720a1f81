"""The work folder: data, stores and peers' environments, each made once and then reused."""

import json
import lzma

import signal
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tools.benchmark.processes import Command, Run, evict, run, say

HERE = Path(__file__).resolve().parent
BLITZ = (sys.executable, "-m", "blitz_ooc")
ENVIRONMENTS = {
    "adelie": ("adelie", "numpy<2"),
    "skglm": ("skglm", "celer", "liblinear-official", "scikit-learn>=1.8"),
}
GENERATED = {
    "reviews": (),
    "ratings": ("--label", "rating"),
    "reviews-old": ("--rows", "0:45000"),
    "reviews-new": ("--rows", "45000:50000"),
}
_STOPPED_SHORT = 3
_WORTH_REPEATING = 30  # Seconds. Past this, a cold compile would be a small part of the time.


@dataclass(frozen=True)
class Workspace:
    """Where a benchmark works, and the choices made on its command line."""

    folder: Path
    shared: Path
    threads: int
    peers: tuple[str, ...]
    case_words: tuple[str, ...]
    cap: float
    cap_multiple: float
    search_only: bool

    def wants(self, case: str) -> bool:
        """Whether this case was asked for."""
        return not self.case_words or any(word in case for word in self.case_words)

    def made(self, name: str, make: Callable[[Path], object]) -> Path:
        """Return a file or folder of the work folder. `make` runs if it is not there, whole."""
        path = self.folder / name
        if not path.exists():
            say(f"making {name}")
            path.parent.mkdir(parents=True, exist_ok=True)
            with self.temporary() as folder:
                make(folder / path.name)
                (folder / path.name).rename(path)
        return path

    def remembered(self, name: str, compute: Callable[[], Any]) -> Any:
        """Return a JSON value, computed only the first time."""
        path = self.made(f"{name}.json", lambda file: file.write_text(json.dumps(compute())))
        return json.loads(path.read_text())

    @contextmanager
    def temporary(self) -> Iterator[Path]:
        """Give an empty folder on the work folder's disk."""
        with tempfile.TemporaryDirectory(dir=self.folder) as folder:
            yield Path(folder)

    def generator(self, *flags: object) -> Command:
        """Return the command that writes `reviews`."""
        return (sys.executable, self.shared / "tools" / "make_reviews.py", *flags)

    def text(self, data: str) -> Path:
        """Return a data set as plain LIBSVM text."""
        if data in GENERATED:
            return self.made(f"{data}.svm", lambda to: run(self.generator(to, *GENERATED[data])))
        packed = self.shared / "data" / "libsvm" / f"{data}.svm.xz"
        return self.made(
            f"{data}.svm", lambda to: to.write_bytes(lzma.decompress(packed.read_bytes()))
        )

    def store(self, data: str, *flags: object) -> Path:
        """Return a data set as a store."""
        name = "".join(map(str, ("stores/", data, *flags, ".zarr")))
        return self.made(name, lambda to: self.blitz("convert", self.text(data), to, *flags))

    def matrix(self, data: str) -> Path:
        """Return a data set as the arrays that peers load."""
        return self.made(f"{data}.npz", lambda to: self.load_with_scikit_learn(data, to))

    def load_with_scikit_learn(self, data: str, *output: Path) -> Run:
        """Read a data set into columns with scikit-learn."""
        return run((self.python("skglm"), HERE / "peer_load.py", self.text(data), *output))

    def python(self, environment: str) -> Path:
        """Return the interpreter of a peers' environment."""
        folder = self.folder / "envs" / environment
        python, ready = folder / "bin" / "python", folder / "ready"
        if not ready.exists():  # An environment cannot be built aside and then moved.
            say(f"installing {environment}")
            run((sys.executable, "-m", "venv", "--clear", folder))
            run((python, "-m", "pip", "install", *ENVIRONMENTS[environment]))
            ready.touch()
        return python

    def blitz(self, command: str, *words: object, **how: Any) -> Run:
        """Run one of our commands. A fit may stop short; its report says so."""
        threads = () if "--threads" in words else ("--threads", self.threads)
        allowed = (0, _STOPPED_SHORT) + (-signal.SIGKILL,) * ("kill_after" in how)
        return run((*BLITZ, command, *words, *threads, "--json", "--quiet"), allowed=allowed, **how)

    def timed(self, command: str, store: Path, *flags: object, **how: Any) -> Run:
        """Time a command that trains, with the JIT cache warm and the store on the disk only."""
        say(" ".join(map(str, (command, store.name, *flags))))
        for _ in range(2):
            with self.temporary() as folder:
                evict(store)
                output = () if "-o" in flags else ("-o", folder / "output")
                result = self.blitz(command, store, *flags, *output, **how)
            if result.seconds > _WORTH_REPEATING or result.status:
                break
        return result
