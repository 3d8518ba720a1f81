"""Convert, fit and evaluate: generated text-like data larger than the budget, or your own file."""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np

BUDGET = "400MB"
VOCABULARY = 2_000_000
BURSTINESS = 70  # A document has word j with probability about BURSTINESS / j.
INFORMATIVE_WORDS = 400
DOCUMENTS_AT_ONCE = 1000
LONGEST_LINE = 2**15


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a LIBSVM file; by default one is generated")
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
        nnz = generate(train, options.rows, seed=1)
        generate(test, options.rows // 10, seed=2)
        print(
            f"{train}: {options.rows:,} rows, {nnz:,} non-zeros; "
            f"{train.stat().st_size / 1e6:.0f} MB as text, {nnz * 8 / 1e6:.0f} MB as a CSC matrix"
        )
        mem, fit_flags = options.mem or BUDGET, ["--lambda-ratio", "0.1"]

    budget = ["--mem", mem] if mem else []
    store, model = folder / "store.zarr", folder / "model.json"
    run("convert", train, store, "--overwrite", *budget)
    run("fit", store, "-o", model, *fit_flags, *budget)
    run("evaluate", model, test, *budget)
    rows = "the training rows" if options.data else "rows that the fit never saw"
    print(f"\nThese figures are for {rows}. Everything is in {folder}, which can be deleted.")


def run(*arguments):
    words = [str(argument) for argument in arguments]
    print(f"\n$ blitz-ooc {shlex.join(words)}", flush=True)
    if status := subprocess.run([sys.executable, "-m", "blitz_ooc", *words]).returncode:
        sys.exit(status)


def generate(path, n_rows, seed):
    """Write word counts with Zipf's law, labelled by a sparse logistic model; return how many."""
    fixed = np.random.default_rng(0)  # Every file shares the true weights.
    words = np.geomspace(200, 20_000, INFORMATIVE_WORDS).astype(int)
    weights = np.zeros(VOCABULARY)
    weights[words] = fixed.uniform(0.2, 1, len(words)) * (-1) ** np.arange(len(words))
    random = np.random.default_rng(seed)
    text, nnz = np.empty(DOCUMENTS_AT_ONCE * LONGEST_LINE, np.uint8), 0
    with open(path, "wb") as file:
        for first in range(0, n_rows, DOCUMENTS_AT_ONCE):
            count = min(DOCUMENTS_AT_ONCE, n_rows - first)
            length, entries = write_documents(random, count, weights, text)
            file.write(text[:length])
            nnz += entries
    return nnz


@numba.njit
def write_documents(random, count, weights, text):
    end, entries = 0, 0
    for _ in range(count):
        start, score, word = end, 0.0, 0
        end += 1  # Room for the label.
        while end - start < LONGEST_LINE - 32:
            word += 1 + int((word + BURSTINESS) * random.standard_exponential() / BURSTINESS)
            if word >= len(weights):
                break
            times = 1 + int(random.standard_exponential() * 0.8)
            score += weights[word] * times
            end = write_number(text, write_number(text, end, ord(" "), word), ord(":"), times)
            entries += 1
        text[start] = ord("1") if score > random.logistic() else ord("0")
        text[end] = ord("\n")
        end += 1
    return end, entries


@numba.njit
def write_number(text, start, separator, number):
    text[start] = separator
    end, rest = start + 1, number
    while rest:
        end, rest = end + 1, rest // 10
    for place in range(end - 1, start, -1):
        text[place], number = ord("0") + number % 10, number // 10
    return end


if __name__ == "__main__":
    main()
