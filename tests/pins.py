"""Fits whose results are pinned in pins.json, so that no change of structure moves them.

After a change that is meant to move them, `python -m tests.pins` writes the file again.
"""

import tempfile
from pathlib import Path

import blitz_ooc
from tests.reference import in_blocks
from tests.shared_data import SHARED, cases, load
from tests.small import resident_cap

FILE = Path(__file__).with_suffix(".json")

_SOLVERS = ("cd", "strong", "adarda", "prox-grad")
_VARIANTS = [{"subsolver": name} for name in ("prox-newton", "cd", "farsa", "greedy")]
_VARIANTS += [{"region": "ball"}, *({"solver": name, "max_passes": 25} for name in _SOLVERS)]
_VARIED = ("splice", "housing_scale", "rcv1_2000")
_GRID = {"n_lambdas": 5, "min_ratio": 0.2, "tol": 1e-6}


def fits():
    """Return each fit by name: a function, its data, the share of that in memory, and keywords."""
    found = {}
    for case in cases("core") + cases("models") + cases("papers") if SHARED.is_dir() else ():
        data, keywords = case.values[0]["data"], case.values[0]["keywords"]
        found[case.id] = (blitz_ooc.fit, data, None, keywords)
        found[f"{case.id} streamed"] = (blitz_ooc.fit, data, 0.25, keywords)
        if data in _VARIED and (keywords.get("lambda_ratio", 0) >= 0.05 or "positive" in keywords):
            for variant in _VARIANTS:
                name = " ".join([case.id, *map(str, next(iter(variant.items())))])
                found[name] = (blitz_ooc.fit, data, 0.5, keywords | variant)
    for data in _VARIED if found else ():
        found[f"{data} path"] = (blitz_ooc.fit_path, data, 0.5, _GRID)
        found[f"{data} cv"] = (blitz_ooc.cross_validate, data, 0.5, _GRID | {"folds": 3})
    return found


def result_of(function, data, share, keywords, folder):
    """Return the objective, the last of a path, and the passes."""
    X, y = load(data)
    with resident_cap(share and int(share * X.nnz)):
        result = function(
            in_blocks(X.tocsc(), y), threads=1, mem="1GB", beside=Path(folder, "model"), **keywords
        )
    path = getattr(result, "path", result)
    report = path.reports[-1] if hasattr(path, "reports") else path.report
    return [report.objective, report.passes]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        lines = [f'"{name}": {result_of(*fit, scratch)}' for name, fit in fits().items()]
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
