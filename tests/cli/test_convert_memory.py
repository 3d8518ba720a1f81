"""The peak memory of `convert`, read from outside, on inputs that come in large pieces."""

import fastparquet
import numpy as np
import pandas as pd

from tests.cli.measuring import within


def convert_within(megabytes, path, *flags):
    return within(megabytes, "convert", path, path.parent / "store", *flags)


def frame(n_rows, n_columns):
    cells = np.random.default_rng(0).random((n_columns, n_rows))
    return pd.DataFrame(cells.T, columns=["y", *(f"x{j}" for j in range(1, n_columns))])


def test_a_wide_file_from_pandas_converts_where_its_pages_do_not_fit_together(tmp_path):
    frame(140_000, 101).to_parquet(path := tmp_path / "wide.parquet")
    assert convert_within(430, path, "--label-column", "y")["nnz"] == 140_000 * 100
    path.unlink()


def test_pages_of_whole_columns_are_refused_with_a_budget_that_holds(tmp_path):
    fastparquet.write(
        str(path := tmp_path / "tall.parquet"), frame(3_000_000, 5), compression="snappy"
    )
    least = convert_within(410, path, "--label-column", "y")
    assert least <= 460
    assert convert_within(least, path, "--label-column", "y")["nnz"] == 3_000_000 * 4
    path.unlink()


def test_a_row_of_half_a_million_entries_converts_in_512_megabytes(tmp_path):
    short = "-1 " + " ".join(f"{j}:1" for j in range(1000)) + "\n"
    long = "1 " + " ".join(f"{2**63 + j}:{1e-5 / (j + 3)!r}" for j in range(500_000)) + "\n"
    (path := tmp_path / "rows.svm").write_text((short * 3000 + long) * 2)
    assert convert_within(512, path, "--threads", "8")["nnz"] == 2 * 3_500_000
