"""Appends merge the newest segments, and nothing else about the store changes."""

import errno
import json
import logging
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest

from blitz_ooc import BudgetError, compact, convert, open_store, verify
from blitz_ooc.api.store import write_store
from blitz_ooc.store.backends.local import LocalStorage
from blitz_ooc.store.format.manifest import Manifest, canonical, digest, group_metadata
from blitz_ooc.store.write.consolidate import due_segments
from tests.store.stores import holds, leftovers, random_rows, read_by_the_format_page, scanned
from tests.store.write.test_names import levels, n_names, names_by_row

NIGHTS = [random_rows(20, seed=night) for night in range(30)]


def append(path, nights, **options):
    return [write_store(rows, path, append=True, threads=1, **options) for rows in nights]


def append_lines(path, lines, **options):
    for label, line in enumerate(lines):
        (source := path.parents[1] / "night.svm").write_text(f"{label} {line}\n")
        append(path, [source], **options)


def manifest_of(path):
    return Manifest.parse((path / "zarr.json").read_bytes(), "")


def rows_of(path):
    return [entry.n_rows for entry in manifest_of(path).segments]


def test_eight_segments_stay_and_more_are_merged_into_the_same_store(tiny, path, tmp_path, caplog):
    with caplog.at_level(logging.INFO, "blitz_ooc"):
        counts = [report.segments for report in append(path, NIGHTS)]
    assert counts[:9] == [1, 2, 3, 4, 5, 6, 7, 8, 1] and max(counts) == 8
    assert "merging the newest 9 segments, of 180 rows" in caplog.text
    assert append(tmp_path / "apart", NIGHTS, merge=False)[-1].segments == 30
    merged, apart = manifest_of(path), manifest_of(tmp_path / "apart")
    assert replace(apart, generation="", segments=()) == replace(
        merged, generation="", segments=(), retired={}
    )
    assert merged.fingerprint == apart.fingerprint and holds(path, *NIGHTS) and verify(path).ok
    assert np.array_equal(read_by_the_format_page(path)[0], scanned(tmp_path / "apart")[0])
    assert append(path, NIGHTS[3:4])[0].status == "unchanged"
    assert compact(path, keep_last=26).rows_dropped == 80 and holds(path, *NIGHTS[4:])


@pytest.mark.parametrize("growth", [0.995, 1, 1.005])
def test_segments_and_rewriting_grow_as_the_logarithm_of_the_appends(path, growth):
    append(path, NIGHTS[:1])
    manifest, nights = manifest_of(path), 3000
    (entry,), sizes, written = manifest.segments, [], 0
    for night in range(nights):
        sizes.append(int(1e9 * growth**night))
        segments = tuple(replace(entry, nnz=size, n_rows=1) for size in sizes)
        if due := due_segments(replace(manifest, segments=segments)):
            sizes[due[0] :] = [sum(sizes[due[0] :])]
            written += sizes[-1]
        assert len(sizes) <= max(8, math.log(sum(sizes) / min(sizes), 3) + 2)
    assert written <= math.log2(nights) * sum(sizes)


def test_the_flag_switches_merging_off(blitz, path):
    append(path, NIGHTS[:8])
    for label, flags, count in ((1, ["--no-merge"], 9), (2, [], 1)):
        path.with_name("night.svm").write_text(f"{label} 1:1\n" * 100)
        done = blitz("convert", path.with_name("night.svm"), path, "--append", "--json", *flags)
        assert done.json["segments"] == count


@pytest.mark.parametrize("how", ["convert", "append", "compact", "compact as it is", "old writer"])
def test_segments_that_were_cut_on_purpose_stay(path, how):
    first = [random_rows(60, seed=99)] if how != "compact as it is" else NIGHTS[-3:]
    append(path, first, segment_rows=20 if how in ("convert", "old writer") else None)
    if how == "append":
        first += NIGHTS[-8:]
        append(path, first[1:], segment_rows=50)
    elif how.startswith("compact"):
        compact(path, segment_rows=20)
    elif how == "old writer":
        attributes = json.loads((path / "zarr.json").read_text())["attributes"]
        del attributes["cut_rows"], attributes["checksum"]
        attributes["checksum"] = digest(canonical(attributes))
        (path / "zarr.json").write_bytes(group_metadata(attributes))
    cut = manifest_of(path).segments
    append(path, NIGHTS[:12])
    assert len(cut) == (9 if how == "append" else 3) and len(rows_of(path)) < len(cut) + 6
    assert manifest_of(path).segments[: len(cut)] == cut and holds(path, *first, *NIGHTS[:12])


def test_a_plain_compact_lets_appends_merge_all_rows_again(path):
    append(path, NIGHTS[:1], segment_rows=5)
    compact(path)
    assert append(path, NIGHTS[1:9])[-1].segments == 1


def test_a_reader_keeps_merged_segments_until_it_closes(path):
    append(path, NIGHTS[:8])
    with open_store(path) as reader:
        append(path, NIGHTS[8:20])
        assert holds(reader, *NIGHTS[:8]) and len(leftovers(path)) >= 8
    append(path, NIGHTS[20:21])
    assert holds(path, *NIGHTS[:21]) and not leftovers(path) and not manifest_of(path).retired


def test_weights_follow_their_rows(path):
    X, y = random_rows(2)
    append(path, [(X, y + k, [k, 2 * k]) if k % 2 else (X, y + k) for k in range(9)])
    expected = [weight for k in range(9) for weight in ([k, 2 * k] if k % 2 else [1, 1])]
    assert rows_of(path) == [18] and open_store(path).row_weights().tolist() == expected


def test_names_follow_their_rows(tiny, path):
    firsts = range(0, 600, 30)
    for first in firsts:
        table = levels(first, first + 40)
        for column in range(first // 100):  # Columns that come with later segments.
            table = table.append_column(f"x{column}", [np.full(40, 0.5)])
        append(path, [table], label_column="y")
    assert names_by_row(path) == [f"a=k{k}" for first in firsts for k in range(first, first + 40)]
    assert open_store(path).all_feature_names() == ["a", "x0", "x1", "x2", "x3", "x4"]
    assert len(rows_of(path)) <= 8 and n_names(path) <= 610 + 10 * (len(rows_of(path)) - 1)


DECIMAL, EXACT, WIDE = "0.1", "0.100000001490116119384765625", "0.1234567890123"


@pytest.mark.parametrize(
    ("values", "count"),
    [
        ([DECIMAL] * 9, 1),
        ([WIDE, *[DECIMAL, EXACT] * 4], 1),
        ([EXACT] * 3 + [DECIMAL] * 6, 4),
        ([DECIMAL] * 3 + [EXACT] * 6, 4),
    ],
)
def test_values_come_back_as_written_once_the_store_is_wide(path, values, count):
    append_lines(path, [f"1:{value}" for value in values])
    assert len(rows_of(path)) == count
    assert manifest_of(path).dtype == (np.float64 if WIDE in values else np.float32)
    append_lines(path, [f"1:{WIDE}4"])
    assert scanned(path)[0].ravel().tolist() == [*map(float, values), float(f"{WIDE}4")]


def test_fewer_segments_are_merged_where_memory_is_short(path):
    def night(n_rows, label):
        return np.ones((n_rows, 1), np.float32), np.full(n_rows, label)

    append(path, [night(3_000_000, 0), *(night(250_000, k) for k in range(1, 8))])
    with pytest.raises(BudgetError) as refusal:
        append(path, [night(1000, 8)], mem="1MB")
    roomy = shutil.copytree(path, path.with_name("roomy"))
    append(path, [night(1000, 8)], mem=refusal.value.least_bytes)
    append(roomy, [night(1000, 8)], mem="1GB")
    assert rows_of(path)[0] == 3_000_000 and len(rows_of(path)) < 9
    assert rows_of(roomy) == [4_751_000]


def test_no_merge_is_begun_that_the_disk_cannot_hold(path, monkeypatch, caplog):
    append(path, NIGHTS[:8])
    monkeypatch.setattr(LocalStorage, "free_bytes", lambda _: 1000)
    with caplog.at_level(logging.INFO, "blitz_ooc"):
        assert append(path, NIGHTS[8:9])[0].segments == 9
    assert "needs more free disk space" in caplog.text


def test_a_disk_that_fills_during_the_merge_does_not_fail_the_append(path, caplog):
    def fill(stage, done, total):
        if stage == "merge":
            raise OSError(errno.ENOSPC, "No space left on device")

    append(path, NIGHTS[:8])
    assert append(path, NIGHTS[8:9], progress=fill)[0].segments == 9
    assert "no segments are merged" in caplog.text
    assert holds(path, *NIGHTS[:9]) and not leftovers(path)
    assert convert(NIGHTS[9], path, append=True).segment_rows == (200,)
