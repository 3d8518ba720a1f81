"""The names of hashed features: sorted in little memory, kept by `compact`, and found again."""

from contextlib import closing
from unittest import mock

import numpy as np
import pyarrow as pa
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc import compact, convert, open_store, verify
from blitz_ooc.readers.cells.texts import Texts
from blitz_ooc.runtime.scratch import ScratchFile
from blitz_ooc.store.format.segment import Segment
from blitz_ooc.store.write import names
from tests.store.stores import scanned


@given(st.lists(st.lists(st.integers(0, 2**64 - 1) | st.integers(0, 50), min_size=1, max_size=200)))
def test_each_name_comes_out_once_and_in_order(tmp_path_factory, batches):
    def name_of(feature):
        return f"{feature}" + "é" * (feature % 90)

    with closing(ScratchFile(tmp_path_factory.getbasetemp())) as spill:
        log = names.NameLog(spill, 6000)
        for batch in batches:
            ids = np.array(batch, np.uint64)
            log.add(ids, (ids % 7).astype(int) - 3, Texts.of(map(name_of, batch)))
        with mock.patch.object(names, "_FAN_IN", 3):
            parts = names.fewer(log.finish(), spill, 5000)
        found = [
            entry
            for some in (names.merged(parts, 5000, threads=2) if parts else ())
            for entry in zip(
                some.ids.tolist(), some.owners.tolist(), some.texts.decoded(), strict=True
            )
        ]
    expected = sorted({feature for batch in batches for feature in batch})
    assert len(parts) <= 3 and found == [(each, each % 7 - 3, name_of(each)) for each in expected]


def levels(first, stop):
    return pa.table({"y": np.arange(first, stop) % 2, "a": [f"k{k}" for k in range(first, stop)]})


def names_by_row(path):
    matrix, _, ids = scanned(path)
    with open_store(path) as store:
        return store.feature_names(np.array(ids, np.uint64)[matrix.argmax(axis=1)])


def n_names(path):
    with open_store(path) as store:
        return sum(Segment(store.storage, e).length_of("name_ids") for e in store.manifest.segments)


def test_names_follow_their_rows_through_appends_and_compaction(tiny, path, monkeypatch):
    monkeypatch.setattr("blitz_ooc.store.read.lookup._WINDOW", 64)
    for first in (0, 300, 600):
        convert(levels(first, first + 400), path, label_column="y", append=True, segment_rows=250)
    expected = [f"a=k{k}" for first in (0, 300, 600) for k in range(first, first + 400)]
    assert (names_by_row(path), n_names(path)) == (expected, 1200)
    compact(path, keep_last=2)
    assert (names_by_row(path), n_names(path)) == (expected[400:], 700)
    assert verify(path).ok


def test_a_long_level_is_cut_in_its_name_and_whole_in_its_id(path):
    cells = ["é" * 600 + end for end in "pq"]
    convert(pa.table({"y": [0, 1], "a": cells}), path, label_column="y")
    assert scanned(path)[0].shape == (2, 2) and names_by_row(path) == ["a=" + "é" * 250] * 2
