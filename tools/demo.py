"""Convert, fit and evaluate: generated text-like data larger than the budget, or your own file.

A child's peak memory starts at its parent's, so this imports nothing heavy.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
import time
from pathlib import Path

BUDGET = "400MB"
BLITZ = [sys.executable, "-m", "blitz_ooc"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--data", type=Path, help="a file; by default one is generated")
    parser.add_argument("--label-column", help="if that is a table")
    parser.add_argument("--mem", help=f"the budget; {BUDGET} for generated data")
    parser.add_argument("--rows", type=int, default=100_000, help="rows to generate")
    parser.add_argument("--folder", type=Path, default=Path("build/demo"), help="for all outputs")
    options = parser.parse_args()
    folder = options.folder
    folder.mkdir(parents=True, exist_ok=True)

    if options.data:
        train = test = options.data.expanduser()
        mem, fit_flags = options.mem, []
    else:
        train, test = folder / "train.svm", folder / "test.svm"
        print("Generating documents ...", flush=True)
        generate(train, options.rows, seed=1)
        generate(test, options.rows // 10, seed=2)
        mem, fit_flags = options.mem or BUDGET, ["--lambda-ratio", "0.1"]

    budget = ["--mem", mem] if mem else []
    label = ["--label-column", options.label_column] if options.label_column else []
    store, model = folder / "store.zarr", folder / "model.json"
    run("convert", train, store, "--overwrite", *label, *budget)
    seconds, peak = run("fit", store, "-o", model, *fit_flags, *budget)
    run("evaluate", model, test, *budget)
    rows = "the training rows" if options.data else "rows that the fit never saw"
    print(f"\nThese scores are for {rows}. Everything is in {folder}, which can be deleted.")
    print(conclusion(store, model, seconds, peak, mem))


def generate(path, n_rows, seed):
    script = Path(__file__).with_name("make_documents.py")
    subprocess.run([sys.executable, script, path, str(n_rows), str(seed)], check=True)


def run(*arguments):
    """Return the command's seconds and its peak memory, as the system saw them."""
    words = [str(argument) for argument in arguments]
    print(f"\n$ blitz-ooc {shlex.join(words)}", flush=True)
    start, child = time.monotonic(), subprocess.Popen([*BLITZ, *words])
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        sys.exit(child.returncode)
    return time.monotonic() - start, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def conclusion(store, model, seconds, peak, mem):
    data = json.loads(subprocess.check_output([*BLITZ, "info", store, "--json"]))
    report = json.loads(model.read_text("utf-8"))["report"]
    size = 12 * data["nnz"]  # A float64 and an int32 each, as SciPy holds them.
    return (
        f"\nblitz-ooc fitted {data['n_rows']:,} rows with {data['n_features']:,} features and "
        f"{data['nnz']:,} non-zeros.\nAs a sparse matrix they would take {size / 1e6:,.0f} MB. "
        f"The fit took {peak / 1e6:,.0f} MB of memory{f' (--mem {mem})' if mem else ''} and "
        f"{seconds:.1f} s.\nIt chose {report['n_nonzero']:,} features, and proved its objective "
        f"to be within {report['relative_gap']:.1e} of the optimum."
    )


if __name__ == "__main__":
    main()
