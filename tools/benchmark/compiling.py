"""The suite for `compile`: what a first job costs in an image that was built with it."""

import os
import shutil
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from tools.benchmark.processes import BenchmarkError, Command, run
from tools.benchmark.tables import Row
from tools.benchmark.workspace import BLITZ, HERE, Workspace

_TRIALS = 5
# Root writes to a read-only file, unless it gives up the right to.
_AS_PLAIN_USER = ("setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override")


def first_beside_second(space: Workspace) -> Iterator[Row]:
    """Time a convert and fit twice in each of several fresh images, and compare the medians."""
    text = space.tall_text(2 * space.rows)
    if space.prepare:
        return
    with space.temporary() as folder:
        image = _Image(folder)
        with image.fresh(is_writable=True):
            yield _row("none", True, [[image.job(space, text) for _ in range(2)]], None)
        compiling = image.build()
        for is_writable in (True, False):
            trials = []
            for _ in range(_TRIALS):
                with image.fresh(is_writable):
                    trials.append([image.job(space, text) for _ in range(2)])
            yield _row("compiled", is_writable, trials, compiling)


def _row(cache: str, is_writable: bool, trials: list[list[float]], compiling: float | None) -> Row:
    first, second = map(median, zip(*trials, strict=True))
    return {
        "cache": cache,
        "writable": "yes" if is_writable else "no",
        "compile seconds": compiling,
        "first seconds": first,
        "second seconds": second,
        "first over second": first / second,
    }


class _Image:
    """A copy of the package, with a home and a cache, so that no other cache can serve it."""

    def __init__(self, folder: Path) -> None:
        self._root, self._built = folder / "image", folder / "built"
        self._user: Command = ()
        package, caches = HERE.parents[1] / "blitz_ooc", shutil.ignore_patterns("__pycache__")
        shutil.copytree(package, self._root / package.name, ignore=caches)
        run((sys.executable, "-m", "compileall", "-q", self._root))  # As an installer does.
        self._root.rename(self._built)
        self._variables = {
            "PYTHONPATH": str(self._root),
            "PYTHONSAFEPATH": "1",
            "HOME": str(self._root),
            "XDG_CACHE_HOME": str(self._root / ".cache"),
            "NUMBA_CACHE_DIR": str(self._root / "kernels"),
        }

    def build(self) -> float:
        """Compile the kernels into the image, and return the seconds that took."""
        self._built.rename(self._root)
        seconds = self._seconds("compile")
        self._root.rename(self._built)
        return seconds

    @contextmanager
    def fresh(self, is_writable: bool) -> Iterator[None]:
        """Lay the image out as it was built, and throw away whatever is written to it."""
        shutil.copytree(self._built, self._root)
        try:
            if not is_writable:
                self._lock()
            yield
        finally:
            self._user = ()
            self._set_writable(True)
            shutil.rmtree(self._root)

    def job(self, space: Workspace, text: Path) -> float:
        """Return the seconds of a convert and a fit."""
        with space.temporary() as folder:
            store, threads = folder / "store.zarr", ("--threads", space.threads)
            seconds = self._seconds("convert", text, store, *threads)
            return seconds + self._seconds("fit", store, "-o", folder / "model.json", *threads)

    def _seconds(self, *words: object) -> float:
        return run((*self._user, *BLITZ, *words), variables=self._variables).seconds

    def _lock(self) -> None:
        self._set_writable(False)
        if os.geteuid() == 0:
            if shutil.which(_AS_PLAIN_USER[0]) is None:
                raise BenchmarkError("as root, a read-only cache needs util-linux's setpriv")
            self._user = _AS_PLAIN_USER
        probe = Path(self._variables["NUMBA_CACHE_DIR"], "probe")
        run((*self._user, "true"))
        if run((*self._user, "touch", probe), allowed=(0, 1)).status == 0:
            raise BenchmarkError(f"{probe.parent} can still be written")

    def _set_writable(self, is_writable: bool) -> None:
        for path in (self._root, *self._root.rglob("*")):
            path.chmod(path.stat().st_mode & ~0o222 | stat.S_IWUSR * is_writable)
