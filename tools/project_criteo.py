"""Measure a cluster's unit costs on this machine, and print the tables of docs/criteo.md.

    python tools/project_criteo.py STORE

STORE is the `reviews` benchmark in four segments. Costs are the workers' CPU seconds.
"""

import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import psutil
from scipy import sparse

import blitz_ooc
from blitz_ooc.api.rehearsal import fit_capped
from blitz_ooc.store import open_store

ROWS, COLUMNS, ENTRIES, SUPPORT = 4.6e7, 3.3e7, 1.5e9, 5717
WORKERS, WORKERS_PER_LINK, LINK_BYTES_PER_SECOND = 64, 4, 1e9 / 8
# Assumed; see the page.
PASSES, GRAM_MATRICES, SOLVE_ROUNDS, OWN_COLUMNS = 6, 10, 1500, COLUMNS / 10


@dataclass(frozen=True)
class Step:
    """One worker's CPU seconds in a pass, and in the solve after it."""

    scan: float
    solve: float


def steps_of(store, workers, cap=None, **options):
    """Fit, and return the steps and the model. A step's CPU time is split as its wall time is."""
    marks = []

    def mark(event):
        processes = [each for each in psutil.Process().children(True) if not each.children()]
        cpu = sum(sum(process.cpu_times()[:2]) for process in processes) / workers
        marks.append((cpu, event.seconds, event.scan_seconds))

    model = fit_capped(store, cap, mark, workers=workers, threads=1, **options)
    later = [
        Step(cpu * scan / wall, cpu * (1 - scan / wall))
        for cpu, wall, scan in np.diff(marks, axis=0)
    ]
    return later, model


def entry_and_solve_costs(path):
    """Return the seconds of a pass per non-zero, and of all solves per weight and non-zero."""
    steps, model = steps_of(path, 1, mem="512MB", lambda_ratio=0.05, tol=1e-6)
    support = model.outputs[0].features
    with open_store(path) as store:
        held = sum(int(lengths[np.isin(ids, support)].sum()) for ids, lengths in store.outlines())
        per_entry = np.mean([step.scan for step in steps]) / store.shape.nnz
    # The first step includes start-up, so its solve is taken to cost as much as the dearest.
    solves = [step.solve for step in steps]
    return per_entry, (sum(solves) + max(solves)) / (len(support) * held)


def column_cost(folder):
    """Return the seconds of a pass per column, on two million columns of one non-zero each."""
    random, width, height = np.random.default_rng(0), 2 * 10**6, 20_000
    entries = np.ones(width), random.integers(height, size=width), np.arange(width + 1)
    X = sparse.csc_array(entries, shape=(height, width)).tocsr()
    y = random.normal(size=height)
    with blitz_ooc.convert((X, y), folder / "wide", segment_rows=height // 2) as store:
        options = {"lambda_": 2.0, "standardize": False, "tol": 1e-12, "max_passes": 4}
        steps, _ = steps_of(store, 2, 500, **options)
        return np.mean([step.scan for step in steps]) / width


def message_cost(folder):
    """Return the seconds that a second worker adds to a round of a tiny fit."""
    random = np.random.default_rng(0)
    X = random.normal(size=(100, 40)).cumsum(axis=1)
    with blitz_ooc.convert(
        (X, random.normal(size=100)), folder / "small", segment_rows=50
    ) as store:
        runs = [steps_of(store, n, solver="prox-grad", tol=1e-12, max_passes=60) for n in (1, 2)]
    alone, paired = (
        sum(step.scan + step.solve for step in steps) / model.report.rounds for steps, model in runs
    )
    return paired - alone


def projection(per_entry, per_column, per_message, per_solve):
    """Yield each phase's name, bytes sent by a worker, rounds and seconds of computing."""
    others, blocks = (WORKERS - 1) / WORKERS, 1.25 * COLUMNS / 2**17
    scan = per_entry * ENTRIES / WORKERS + per_column * COLUMNS
    yield "Census, once", 32 * (OWN_COLUMNS + COLUMNS) * others, 3 * blocks, scan
    yield f"{PASSES} passes", PASSES * 16 * COLUMNS * others, PASSES * 2 * blocks, PASSES * scan
    sent = (GRAM_MATRICES * 4 * SUPPORT**2 + SOLVE_ROUNDS * 32 * SUPPORT) * others
    yield "Solves", sent, SOLVE_ROUNDS, per_solve * SUPPORT * ENTRIES / WORKERS


def main(path):
    with tempfile.TemporaryDirectory() as folder:
        per_message, per_column = message_cost(Path(folder)), column_cost(Path(folder))
    per_entry, per_solve = entry_and_solve_costs(path)
    print(f"c_z {per_entry * 1e9:.1f} ns, c_m {per_column * 1e9:.0f} ns, ", end="")
    print(f"c_r {per_message * 1e3:.2f} ms, c_s {per_solve * 1e9:.2f} ns\n")
    print("| Phase | A worker sends | Rounds | Computing | Messages | Wire | Time |")
    print("| --- " * 7 + "|")
    phases = list(projection(per_entry, per_column, per_message, per_solve))
    phases.append(("Whole fit", *np.sum([phase[1:] for phase in phases], axis=0)))
    for name, sent, rounds, computing in phases:
        wire = sent * WORKERS_PER_LINK / LINK_BYTES_PER_SECOND
        seconds = [computing, rounds * (WORKERS - 1) * per_message, wire]
        times = " | ".join(f"{each:,.0f} s" for each in (*seconds, sum(seconds)))
        print(f"| {name} | {sent / 1e9:.1f} GB | {rounds:,.0f} | {times} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
