"""Run the installed scikit-learn's tests of the lasso, the elastic net and L1 logistic regression.

    python -m tools.sklearn_suite [--verbose]

A first run, on scikit-learn's own classes, finds the tests that pass and fit such a model. A second
runs those on ours. The status is 1 unless 90 % of each kind pass, of those that are not set aside.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

import sklearn

from tools.sklearn_suite.set_aside import SET_ASIDE

_MODULES = ("coordinate_descent", "sparse_coordinate_descent", "logistic", "common")
_LEAST_SHARE = 0.9


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--verbose", action="store_true", help="Say why each test fails.")
    verbose = parser.parse_args().verbose
    with tempfile.TemporaryDirectory() as folder:
        theirs = _run(Path(folder))
        kinds = {name: each["fits"] for name, each in theirs.items() if each["passed"]}
        (listed := Path(folder, "tests.json")).write_text(
            json.dumps([n for n in kinds if kinds[n]])
        )
        ours = _run(Path(folder), f"--ours={listed}")
    print(f"scikit-learn {sklearn.__version__}")
    shares = [
        _report(kind, [name for name in kinds if kind in kinds[name]], ours, verbose)
        for kind in sorted({kind for each in kinds.values() for kind in each})
    ]
    return int(len(shares) < 2 or min(shares) < _LEAST_SHARE)


def _run(folder: Path, *flags: str) -> dict[str, Any]:
    modules = (f"sklearn.linear_model.tests.test_{name}" for name in _MODULES)
    (results := folder / "results.json").unlink(missing_ok=True)
    (settings := folder / "pytest.ini").write_text("[pytest]\naddopts = -p no:cacheprovider -q")
    command = [sys.executable, "-m", "pytest", "-c", settings, "-p", "tools.sklearn_suite.plugin"]
    command += ["--tb=no", f"--results={results}", *flags, "--pyargs", *modules]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True)
    if done.returncode not in (0, 1) or not results.exists():
        sys.exit(f"pytest could not run the tests:\n{done.stdout}{done.stderr}")
    return dict(json.loads(results.read_text()))


def _report(kind: str, names: list[str], ours: dict[str, Any], verbose: bool) -> float:
    """Print how some tests ended, and return the share that passed."""

    def function(name: str) -> str:
        return name.partition("::")[2].partition("[")[0]

    failed = [name for name in names if not ours.get(name, {}).get("passed")]
    counted = [name for name in names if function(name) not in SET_ASIDE]
    passed = len(set(counted) - set(failed))
    print(
        f"\n{kind}: {passed} of {len(counted)} pass ({passed / len(counted):.1%}). "
        f"With those set aside, {len(names) - len(failed)} of {len(names)}."
    )
    causes = {function(name): ours.get(name, {}).get("cause", "not run") for name in failed}
    for test, count in sorted(Counter(map(function, failed)).items()):
        print(f"  {count:3} {test}: {SET_ASIDE.get(test, 'DIFFERS')}")
        if verbose:
            print(f"      {causes[test][:300]}")
    return passed / len(counted)


if __name__ == "__main__":
    sys.exit(main())
