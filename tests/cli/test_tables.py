"""Tables through the commands: the shared cases, and what `predict` and `info` print."""

import csv
import io
import json
import lzma
from pathlib import Path

import numpy as np
import pytest

from blitz_ooc import fit, load_model
from tests.cli.measuring import within
from tests.shared_data import SHARED, TABLES, cases, needs_shared
from tests.small import resident_cap
from tests.tables import part, shop, write_csv

FAULTS = SHARED / "data" / "faults"


def column_of(case, name):
    """Return a column of a case's file, as the csv module reads it."""
    lines = lzma.decompress((TABLES / case["data"]).read_bytes()).decode().split("\n")
    separator = max(",;\t", key=lines[0].count) if "tsv" not in case["data"] else "\t"
    quoting = csv.QUOTE_NONE if "--no-quotes" in case["convert"] else csv.QUOTE_MINIMAL
    rows = [row for row in csv.reader(lines, delimiter=separator, quoting=quoting) if row]
    position = int(name) - 1 if "--no-header" in case["convert"] else rows.pop(0).index(name)
    return np.array([row[position].strip() for row in rows])


@needs_shared
@pytest.mark.parametrize("plan", ["wide", "tall"])
@pytest.mark.parametrize("case", cases("tables"))
def test_a_raw_table_reaches_its_optimum_and_is_scored_by_its_model(blitz, case, plan):
    path, flags = TABLES / case["data"], case["convert"].split()
    assert blitz("convert", path, "store.zarr", *flags, "--json").json["n_rows"] == case["n_rows"]
    report = blitz("fit", *case["flags"].split(), "--plan", plan, "--json", status=0).json
    assert report["objective"] == pytest.approx(case["objective"], rel=1e-6)
    assert report["lambda_max"] == pytest.approx(case["lambda_max"], rel=1e-6)

    scores = np.loadtxt(io.StringIO(blitz("predict", "model.json", path, "--scores").out))
    labels = column_of(case, flags[flags.index("--label-column") + 1])
    if "squared" in case["flags"]:
        losses = (labels.astype(float) - scores) ** 2 / 2
    else:
        losses = np.logaddexp(0, np.where(labels == max(labels), -scores, scores))
    (output,) = load_model("model.json").outputs
    weights, deviations = np.ones(len(labels)), output.deviations
    if "--weight-column" in flags:  # Then deviations are weighted too.
        weights = column_of(case, flags[flags.index("--weight-column") + 1]).astype(float)
        pairs = (name.partition("=") for name in output.names)
        columns = (
            column_of(case, n) == level if is_level else column_of(case, n)
            for n, is_level, level in pairs
        )
        deviations = [
            np.cov(each.astype(float), aweights=weights, ddof=0) ** 0.5 for each in columns
        ]
    objective = weights @ losses + report["lambda"] * np.abs(output.weights) @ deviations
    assert objective == pytest.approx(report["objective"], rel=1e-8)


@needs_shared
@pytest.mark.parametrize("case", cases("families"))
def test_each_family_reaches_its_optimum_in_memory_streamed_and_tall(blitz, case):
    converted = blitz(
        "convert", TABLES / case["data"], "s.zarr", *case["convert"].split(), "--json"
    )
    reports = [fit("s.zarr", **case["keywords"]).report]
    with resident_cap(converted.json["nnz"] // 2):
        reports.append(fit("s.zarr", **case["keywords"]).report)
    if case["keywords"]["loss"] != "cox":
        reports.append(fit("s.zarr", plan="tall", **case["keywords"]).report)
    assert reports[0].passes == 1 < reports[1].passes
    for report in reports:
        assert report.converged and report.relative_gap <= 1e-6
        assert report.objective == pytest.approx(case["objective"], rel=1e-6)
        assert report.lambda_max == pytest.approx(case["lambda_max"], rel=1e-6)


@needs_shared
def test_the_ames_model_scores_the_unlabelled_houses(blitz):
    blitz(
        "convert",
        TABLES / "ames.csv.xz",
        "store.zarr",
        "--label-column",
        "SalePrice",
        "--ignore",
        "Id",
    )
    blitz("fit", status=0)
    done = blitz(
        "predict", "model.json", TABLES / "ames-unlabelled.csv.xz", "--keep", "Id", status=0
    )
    rows = list(csv.DictReader(io.StringIO(done.out)))
    assert [int(row["Id"]) for row in rows] == list(range(1461, 2920))
    assert 170_000 < np.mean([float(row["prediction"]) for row in rows]) < 190_000


@needs_shared
def test_bare_quotes_and_other_spellings_of_labels_stop_the_command(blitz):
    flags = "store.zarr", "--no-header", "--label-column"
    assert (
        "--no-quotes"
        in blitz("convert", TABLES / "sms.tsv.xz", *flags, 1, "--text", 2, status=1).err
    )
    blitz("convert", TABLES / "adult.data.xz", *flags, 15, status=0)
    blitz("fit", "--lambda-ratio", 0.1, status=0)
    error = blitz("evaluate", "model.json", TABLES / "adult.test.xz", status=1).err
    assert "'<=50K.'" in error and "'<=50K', '>50K'" in error
    assert blitz("predict", "model.json", TABLES / "adult.test.xz").out.count("50K\n") == 16_281


@needs_shared
@pytest.mark.parametrize(
    ("name", "objective"),
    [
        *(
            (name, 57.2133937)
            for name in (
                "unnamed-index.csv",
                "dask-folder",
                "spark-vector.parquet",
                "no-header.csv",
            )
        ),
        ("hive-folder", 56.9324502),
        ("true-false.csv", 56.9663088),
    ],
)
def test_files_as_tools_write_them_reach_their_optimum(blitz, name, objective):
    flags = (
        ("--no-header", "--label-column", 4) if "header" in name else ("--label-column", "churned")
    )
    blitz("convert", FAULTS / name, "store.zarr", *flags, status=0)
    assert blitz("fit", "--tol", 1e-9, "--json").json["objective"] == pytest.approx(
        objective, rel=1e-7
    )


@needs_shared
def test_line_breaks_are_read_and_an_unseen_label_is_skipped(blitz):
    blitz("convert", FAULTS / "plain.csv", "store.zarr", "--label-column", "churned")
    blitz("fit", status=0)
    plain, broken = (
        blitz("predict", "model.json", FAULTS / name, "--scores").out
        for name in ("plain.csv", "line-breaks.csv")
    )
    assert plain == broken and plain.count("\n") == 120
    done = blitz("evaluate", "model.json", FAULTS / "unseen-label.csv", "--skip-bad-rows", "--json")
    assert done.json["n_rows"] == 119 and "skipped 1 bad row of 120" in done.err


@pytest.fixture
def fitted(blitz):
    write_csv("shop.csv", columns := shop(200))
    Path("blitz-ooc.toml").write_text('[convert]\ntext = ["note"]\nlabel-column = "y"\n')
    log = blitz(
        "convert", "shop.csv", "store.zarr", "--cross", "town:age", "--cross", "town:member"
    ).err
    blitz("fit", status=0)
    return columns, log


def test_convert_logs_each_kind_and_info_shows_it(blitz, fitted):
    kinds = {"age": "number", "town": "category", "day": "time", "note": "text", "member": "number"}
    assert "number columns: 'age', 'member'" in fitted[1] and "time columns: 'day'" in fitted[1]
    assert blitz("info", "store.zarr", "--json").json["columns"] == kinds
    assert ["category_columns", "town"] in map(
        str.split, blitz("info", "store.zarr").out.splitlines()
    )
    assert len(json.loads(Path("model.json").read_text())["encoding"]["crosses"]) == 2


def test_keep_writes_csv_in_which_text_stays_text(blitz, fitted):
    ids = ["=1+1", "-5", 'a,"b"\nc']
    write_csv("new.csv", part(fitted[0], slice(3), without="y") | {"prediction": ids})
    labels = blitz("predict", "model.json", "new.csv").out.split()
    done = blitz("predict", "model.json", "new.csv", "--keep", "prediction", "--keep", "age..town")
    expected = zip(["'=1+1", *ids[1:]], fitted[0]["age"], fitted[0]["town"], labels, strict=False)
    header, *rows = map(tuple, csv.reader(io.StringIO(done.out)))
    assert (header, rows) == (("prediction", "age", "town", "prediction_"), list(expected))
    assert (
        "not for a store"
        in blitz("predict", "model.json", "store.zarr", "--keep", "age", status=2).err
    )


def test_millions_of_levels_and_missing_numbers_convert_in_the_least_budget(tmp_path):
    keys = np.random.default_rng(0).integers(0, 2**62, (250_000, 8)).tolist()
    lines = (
        f"{k % 2},{k % 5 or ''},{','.join(f'level-{key}' for key in row)}\n"
        for k, row in enumerate(keys)
    )
    (path := tmp_path / "keys.csv").write_text("".join(lines))
    command = (
        "convert",
        path,
        tmp_path / "store",
        "--no-header",
        "--label-column",
        "1",
        "--threads",
        "4",
    )
    assert within(within(300, *command), *command)["nnz"] == 250_000 * 9 + 50_000
    path.unlink()
