"""Nothing that converting, compacting or scoring holds grows with the rows."""

import shutil
import tracemalloc

import numpy as np
import pytest

import blitz_ooc
from blitz_ooc import BudgetError
from blitz_ooc.api.predict import predict_blocks
from blitz_ooc.api.store import write_store
from blitz_ooc.runtime.memory import MB, RUNTIME_BYTES
from tests.models import model_of

FEW, MANY, STEP = 1_000_000, 12_000_000, 100_000
MODEL = model_of([1], 0, [0, 1])


def blocks(n_rows):
    """Yield one full column, in which no value repeats."""
    for first in range(0, n_rows, STEP):
        rows = np.arange(first, first + STEP)
        yield (rows + 1).astype(np.float32)[:, None], rows % 2


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """For each size, a store whose first append is two rows and whose segment is one."""
    made = {n_rows: tmp_path_factory.mktemp("rows") for n_rows in (FEW, MANY)}
    for n_rows, folder in made.items():
        np.save(folder / "weights.npy", np.full(n_rows, 2, np.uint8))
        write_store((np.ones((2, 1)), [0, 1]), folder / "whole")
        write_store(blocks(n_rows), folder / "whole", append=True, mem="2GB")
        assert blitz_ooc.compact(folder / "whole", mem="2GB").segments == 1
    return made


def convert(folder, n_rows, **options):
    weights = folder / "weights.npy"
    report = write_store(blocks(n_rows), folder / "new", weights=weights, overwrite=True, **options)
    assert report.n_rows == n_rows


def compact(folder, n_rows, **options):
    store = shutil.copytree(folder / "whole", folder / f"copy-{options['mem']}")
    assert blitz_ooc.compact(store, keep_last=1, **options).rows_dropped == 2
    done = 0
    for scores in predict_blocks(MODEL, store, scores=True, **options):
        assert np.array_equal(scores, np.arange(done, done := done + len(scores)) + 1)
    assert done == n_rows


def predict(folder, n_rows, **options):
    assert sum(map(len, predict_blocks(MODEL, folder / "whole", **options))) == n_rows + 2


def evaluate(folder, n_rows, **options):
    metrics = blitz_ooc.evaluate(MODEL, folder / "whole", scratch=folder, **options)
    assert metrics["n_rows"] == n_rows + 2


@pytest.mark.parametrize("command", [convert, compact, predict, evaluate])
def test_the_least_budget_is_the_same_for_more_rows_and_holds(folders, command):
    def least(n_rows):
        with pytest.raises(BudgetError) as refusal:
            command(folders[n_rows], n_rows, mem=MB)
        return refusal.value.least_bytes

    few, many = least(FEW), least(MANY)
    assert many <= few + MB  # Budgets are rounded up.
    command(folders[FEW], FEW, mem=few)  # Compiles.
    tracemalloc.start()
    try:
        command(folders[MANY], MANY, mem=many)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= many - RUNTIME_BYTES


def test_compact_leaves_a_segment_that_it_could_only_split(folders):
    assert blitz_ooc.compact(folders[MANY] / "whole", mem="250MB").status == "unchanged"
