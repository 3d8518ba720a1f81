"""Install the last commit as users do, without extras, and run the main job outside the checkout.

One install is from a git URL. The other is from a wheel, with nowhere to cache kernels.
"""

import json
import os
import random
import subprocess
import sys
import tempfile
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]
NEEDS_EXTRA = {
    "path --plot path.png": "plot",
    "fit --subsolver greedy --greedy-search hnsw": "hnsw",
    "fit --workers 2": "distributed",
    "convert rows.parquet other.zarr --label-column y": "tables",
}


def main():
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "NUMBA_CACHE_DIR"):
            os.environ.pop(name, None)
        commit = run("git", "-C", CHECKOUT, "rev-parse", "HEAD").stdout.strip()
        source = f"git+{CHECKOUT.as_uri()}@{commit}"
        run(sys.executable, "-m", "venv", "venv")
        run("venv/bin/pip", "install", "--quiet", "--no-compile", source)
        check_main_job()
        require(any(Path("venv").rglob("blitz_ooc/**/*.nbc")), "no kernel was cached")
        check_missing_extras()
        run("venv/bin/python", CHECKOUT / "tools" / "demo.py", "--rows", "2000")
        print("installed from a git URL: ok", flush=True)

        run("venv/bin/pip", "wheel", "--quiet", "--no-deps", source)
        run("venv/bin/pip", "uninstall", "--quiet", "--yes", "blitz-ooc")
        run("venv/bin/pip", "install", "--quiet", "--no-compile", *Path().glob("*.whl"))
        forbid_caches()
        check_main_job()
        require("NUMBA_CACHE_DIR" in blitz("compile", status=1).stderr, "compile names no remedy")
        print("installed from a wheel, read-only: ok")


def check_main_job():
    draws = random.Random(0)
    pairs = [(draws.gauss(0, 1), draws.gauss(0, 1)) for _ in range(200)]
    Path("rows.svm").write_text("".join(f"{int(a > b)} 1:{a:.3f} 2:{b:.3f}\n" for a, b in pairs))
    blitz("convert rows.svm store.zarr --overwrite")
    blitz("fit --mem 1GB")
    accuracy = json.loads(blitz("evaluate model.json rows.svm --json").stdout)["accuracy"]
    require(accuracy > 0.95, f"the accuracy is {accuracy} on separable rows")


def check_missing_extras():
    Path("rows.parquet").write_bytes(b"PAR1\x15" + bytes(8) + b"PAR1")
    for line, extra in NEEDS_EXTRA.items():
        require(f"blitz-ooc[{extra}]" in blitz(line, status=2).stderr, f"{line} names no extra")
    refusal = run("venv/bin/python", "-c", "import blitz_ooc.sklearn", status=1).stderr
    require("blitz-ooc[sklearn]" in refusal, "blitz_ooc.sklearn names no extra")


def forbid_caches():
    """Put a file where each cache folder would be. Permissions would not stop root."""
    for module in Path("venv").rglob("blitz_ooc/**/__init__.py"):
        run("rm", "-rf", module.with_name("__pycache__"))
        module.with_name("__pycache__").touch()
    os.environ["HOME"] = os.environ["XDG_CACHE_HOME"] = os.devnull


def blitz(line, status=0):
    return run("venv/bin/blitz-ooc", *line.split(), status=status)


def run(*command, status=0):
    done = subprocess.run(command, capture_output=True, text=True)
    require(done.returncode == status, f"{command} exited {done.returncode}:\n{done.stderr}")
    return done


def require(condition, fault):
    if not condition:
        sys.exit(f"check_install: {fault}")


if __name__ == "__main__":
    main()
