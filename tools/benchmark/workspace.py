"""The work folder: data, stores and peers' environments, each made once and then reused."""

import json
import lzma
import signal
import subprocess
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from tools.benchmark.processes import BenchmarkError, Command, Run, evict, files_of, run, say
from tools.benchmark.tables import megabytes

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
BLITZ = (sys.executable, "-m", "blitz_ooc")
ENVIRONMENTS = {
    "adelie": ("adelie", "numpy<2"),
    "skglm": ("skglm", "celer", "liblinear-official", "scikit-learn>=1.8"),
    "glum": ("glum",),
    "tables": ("glum", "vowpalwabbit", "pandas", "pyarrow", "scikit-learn>=1.8"),
}
FULL_ROWS = 50_000
DENSE, _DENSE_ROWS = "fashion-mnist", 70_000
DOCUMENTS, _DOCUMENT_ROWS = "documents", 200_000
RELEASE = "2952f1a"
_GENERATED = {"reviews": "sentiment", "ratings": "rating"}
_STOPPED_SHORT = 3
_MOST_RUNS, _ENOUGH_SECONDS = 5, 3
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Workspace:
    """Where a benchmark works, and the choices made on its command line."""

    work: Path
    shared: Path
    rows: int
    threads: int
    peers: tuple[str, ...]
    fastest: int
    cap: float
    cap_multiple: float
    prepare: bool
    no_search: bool = False
    data: Path | None = None  # The user's own, for the suite `race`.
    label_column: str | None = None
    mem: str = "512MB"
    against: str = "HEAD"
    rounds: int = 51  # Runs vary by a tenth, so it takes this many to tell medians apart by 2 %.

    @property
    def folder(self) -> Path:
        """The part of the work folder that depends on the size of the data."""
        folder = self.work / f"{self.rows}-rows"
        folder.mkdir(parents=True, exist_ok=True)
        return folder

    @property
    def kernel_cache(self) -> dict[str, str]:
        """The variable that makes our code keep its kernels in the work folder."""
        return {"NUMBA_CACHE_DIR": str(self.work / "jit")}

    @property
    def own_data(self) -> str:
        """The name of the user's data, which changes whenever that does."""
        assert self.data is not None
        files = [(str(each), each.stat().st_mtime_ns) for each in sorted(files_of(self.data))]
        return f"own-{zlib.crc32(repr((files, self.label_column)).encode()):08x}"

    def in_shared(self, *names: str) -> Path:
        """Return a file of the shared folder."""
        if not (path := self.shared.joinpath(*names)).exists():
            raise BenchmarkError(f"it needs {path}; CONTRIBUTING.md says what that folder is")
        return path

    def cap_after(self, seconds: float) -> float:
        """Return how long a rival of a run of this length may take."""
        return min(self.cap, self.cap_multiple * seconds + 1)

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

    def generator(self, output: object, rows: int, label: str = "sentiment") -> Command:
        """Return the command that writes `reviews`."""
        script = self.in_shared("tools", "make_reviews.py")
        return (sys.executable, script, output, "--rows", f"0:{rows}", "--label", label)

    def text(self, data: str) -> Path:
        """Return a data set as plain LIBSVM text."""

        def write(path: Path) -> None:
            if data in _GENERATED:
                run(self.generator(path, self.rows, _GENERATED[data]))
            elif data == DOCUMENTS:
                rows = _DOCUMENT_ROWS * self.rows // FULL_ROWS
                run((sys.executable, HERE.parent / "make_documents.py", path, rows, 1))
            elif data == DENSE:
                rows = _DENSE_ROWS * self.rows // FULL_ROWS
                run((sys.executable, HERE / "dense_data.py", path, rows))
            else:
                packed = self.in_shared("data", "libsvm", f"{data}.svm.xz")
                path.write_bytes(lzma.decompress(packed.read_bytes()))

        return self.made(f"{data}.svm", write)

    def tall_text(self, rows: int) -> Path:
        """Return so many rows of three values, as LIBSVM text."""
        script = HERE / "tall_data.py"
        return self.made(f"tall-{rows}.svm", lambda to: run((sys.executable, script, to, rows)))

    def words(self, start: int, stop: int, suffix: str) -> Path:
        """Return some rows of `words`, as a headerless table (`tsv`) or as LIBSVM text (`svm`)."""
        name = f"words-{start}-{stop}.{suffix}"
        return self.made(name, lambda to: run(self.words_generator(to, start, stop, suffix)))

    def words_generator(self, output: object, start: int, stop: int, suffix: str) -> Command:
        """Return the command that writes those rows."""
        script = self.in_shared("tools", "make_words.py")
        flags = ("--rows", f"{start}:{stop}", *["--table"] * (suffix == "tsv"))
        return (sys.executable, script, output, *flags)

    def store(self, data: str, *flags: object, tree: Path | None = None) -> Path:
        """Return a data set as a store, written by the package in `tree` if given."""
        name = "".join(map(str, ("stores/", data, *flags, _mark(tree), ".zarr")))
        convert = partial(self.blitz, "convert", tree=tree)
        if self.data is not None and data == self.own_data:
            flags += ("--label-column", self.label_column) if self.label_column else ()
            return self.made(name, lambda to: convert(self.data, to, *flags))
        return self.made(name, lambda to: convert(self.text(data), to, *flags))

    def piped(
        self, name: str, source: Command, *flags: object, tree: Path | None = None
    ) -> tuple[Path, int | None]:
        """Return the store of a command's output, and the peak megabytes of making it."""
        name += _mark(tree)
        record = self.folder / "stores" / f"{name}.peak"

        def convert(store: Path) -> None:
            with subprocess.Popen([str(word) for word in source], stdout=subprocess.PIPE) as writer:
                result = self.blitz("convert", "-", store, *flags, stdin=writer.stdout, tree=tree)
            if status := writer.returncode:
                raise BenchmarkError(f"the generator of {name} ended with status {status}")
            record.write_text(str(result.peak_rss))

        return self.made(f"stores/{name}.zarr", convert), megabytes(int(record.read_text()))

    def matrix(self, data: str) -> Path:
        """Return a data set as the arrays that peers load."""
        command = (sys.executable, HERE / "peer_matrix.py", self.store(data))
        return self.made(f"{data}.npz", lambda to: run((*command, to), variables=self.kernel_cache))

    def extracted(self, name: str) -> Path:
        """Return a folder that holds the package as it was at a commit."""
        git = ("git", "-C", CHECKOUT)
        commit = run((*git, "rev-parse", "--verify", f"{name}^{{commit}}")).output.strip()

        def extract(folder: Path) -> None:
            folder.mkdir()
            archive = folder.with_name("package.tar")
            run((*git, "archive", "--output", archive, commit, "blitz_ooc"))
            run(("tar", "-xf", archive, "-C", folder))

        return self.made(f"commits/{commit}", extract)

    def python(self, environment: str) -> Path:
        """Return the interpreter of a peers' environment."""
        folder = self.work / "envs" / environment
        python, ready = folder / "bin" / "python", folder / "ready"
        if not ready.exists():  # An environment cannot be built aside and then moved.
            say(f"installing {environment}")
            run((sys.executable, "-m", "venv", "--clear", folder))
            run((python, "-m", "pip", "install", *ENVIRONMENTS[environment]))
            ready.touch()
        return python

    def blitz(self, command: str, *words: object, tree: Path | None = None, **how: Any) -> Run:
        """Run one of our commands, from the package in `tree` if given. A fit may stop short."""
        source = {} if tree is None else {"PYTHONPATH": str(tree), "PYTHONSAFEPATH": "1"}
        threads = () if "--threads" in words else ("--threads", self.threads)
        return run(
            (*BLITZ, command, *words, *threads, "--json", "--quiet"),
            allowed=(0, _STOPPED_SHORT) + (-signal.SIGKILL,) * ("kill_after" in how),
            variables=self.kernel_cache | source,
            **how,
        )

    def train(self, command: str, store: Path, *flags: object, **how: Any) -> Run:
        """Run a command that trains, and throw its model away."""
        with self.temporary() as folder:
            return self.blitz(command, store, *flags, "-o", folder / "output", **how)

    def cold(self, command: str, store: Path, *flags: object, **how: Any) -> Run:
        """Run a command that trains, with the store on the disk only."""
        evict(store)
        return self.train(command, store, *flags, **how)

    def timed(self, command: str, store: Path, *flags: object, **how: Any) -> Run:
        """Return a typical one of such runs."""
        say(" ".join(map(str, (command, store.name, *flags))))
        return self.typical(partial(self.cold, command, store, *flags, **how))

    def typical(self, once: Callable[[], Run]) -> Run:
        """Return the median of a few runs, or one long run. Runs that compile do not count."""
        runs: list[Run] = []
        for _ in range(_MOST_RUNS):
            compiled = self._last_compiled()
            result = once()
            if self._last_compiled() == compiled:
                runs.append(result)
            if sum(run.seconds for run in runs) > _ENOUGH_SECONDS:
                break
        return sorted(runs or [result], key=lambda run: run.seconds)[len(runs) // 2]

    def warm(self, once: Callable[[], _Result]) -> _Result:
        """Return the result of a run, or of a second one if the first had to compile."""
        compiled = self._last_compiled()
        result = once()
        return result if self._last_compiled() == compiled else once()

    def _last_compiled(self) -> int:
        return max((file.stat().st_mtime_ns for file in files_of(self.work / "jit")), default=0)


def _mark(tree: Path | None) -> str:
    return "" if tree is None else f"-{tree.name[:7]}"
