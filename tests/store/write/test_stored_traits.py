"""Offsets and events stay with their rows through all that is done to a store."""

import numpy as np
import pytest

from blitz_ooc import DataError, OptionError, compact, convert, info, open_store, verify
from blitz_ooc.api.store import write_store
from blitz_ooc.rows.base import RowVectors

X, Y = np.ones((2, 1)), np.array([1.0, 2.0])


def assert_follow_their_labels(store, labels):
    for vectors in (RowVectors.of(store), RowVectors.joined(list(store.row_blocks(4)))):
        assert vectors.labels.tolist() == list(labels)
        assert vectors.offsets.tolist() == [-label / 2 for label in labels]
        assert vectors.events.tolist() == [label % 3 == 0 for label in labels]


def test_they_follow_their_rows_through_merges_compaction_and_shares(path):
    for y in np.arange(30.0).reshape(10, 3):
        traits = {"offsets": -y / 2, "events": np.where(y % 3, "alive", "dead")}
        write_store((np.ones((3, 1)), y), path, append=True, **traits)
    with open_store(path) as store:
        assert len(store.segment_rows) < 10 and verify(store).ok
        assert_follow_their_labels(store, range(30))
        fingerprint = store.fingerprint
    compact(path, segment_rows=7)
    with open_store(path) as store, store.subset([1, 2]) as share:
        assert store.fingerprint == fingerprint
        assert_follow_their_labels(share, range(7, 21))
    compact(path, keep_last=2)
    assert_follow_their_labels(open_store(path), range(24, 30))


def test_each_difference_in_them_changes_the_fingerprint(tmp_path):
    cases = [{}, {"offsets": [0, 0]}, {"offsets": [0, 1]}, {"events": [0, 1]}, {"events": [1, 0]}]
    stores = [convert((X, Y), tmp_path / str(k), **case) for k, case in enumerate(cases)]
    assert len({store.fingerprint for store in stores}) == len(cases)


def test_rows_are_a_repeat_only_with_the_same_offsets(path):
    reports = [write_store((X, Y), path, append=True, offsets=[0, last]) for last in (1, 2, 1)]
    assert [each.status for each in reports] == ["created", "appended", "unchanged"]


@pytest.mark.parametrize("name", ["offsets", "events"])
def test_an_append_must_have_what_the_store_has(tmp_path, name):
    given = {name: [0, 1]}
    for folder, first, second, message in (
        ("with", given, {}, f"have {name}, but the input has none; give {name}=FILE"),
        ("without", {}, given, f"the input has {name}, but the rows of .* have none"),
    ):
        write_store((X, Y), tmp_path / folder, **first)
        with pytest.raises(DataError, match=message):
            write_store((X, Y + 1), tmp_path / folder, append=True, **second)
        assert info(tmp_path / folder).n_rows == 2


def test_an_append_reads_the_columns_with_no_flag(tmp_path, path):
    table = tmp_path / "table.csv"
    table.write_text("t,a,years,end\n1,2,1,dead\n2,3,1,alive\n")
    write_store(table, path, label_column="t", exposure_column="years", event_column="end")
    table.write_text("end,years,t,a\nalive,4,3,1\n")
    with pytest.raises(OptionError, match="the store has exposure_column 'years'"):
        write_store(table, path, append=True, offset_column="years")
    store = convert(table, path, append=True)
    assert store.row_offsets() == pytest.approx(np.log([1, 1, 4]))
    assert (store.row_events().tolist(), store.all_feature_names()) == ([1, 0, 0], ["a"])
    for text, message in (
        ("t,a,end\n5,1,dead\n", "no column 'years' of exposures"),
        ("t,a,years,end\n5,1,1,lost\n", "line 2: the event, 'lost', is a third value"),
    ):
        table.write_text(text)
        with pytest.raises(DataError, match=message):
            write_store(table, path, append=True)


def test_an_append_may_bring_the_greater_value(path, caplog):
    assert convert((X, Y), path, events=[1, 1]).row_events().tolist() == [1, 1]
    store = convert((X, Y), path, append=True, events=[2, 1])
    assert store.row_events().tolist() == [0, 0, 1, 0]
    assert "from now on 2 is an event and 1 is not" in caplog.text
    assert info(path).events == {"1": "censored", "2": "event"}


def test_a_lone_value_that_shows_nothing_waits_for_the_other(path, caplog):
    store = convert((X, Y), path, events=["dead", "dead"])
    assert "does not show whether" in caplog.text and info(path).events == {"dead": "undecided"}
    with pytest.raises(DataError, match="the event of every row is 'dead'"):
        store.row_events()
    store = convert((X, Y), path, append=True, events=["alive", "dead"])
    assert store.row_events().tolist() == [1, 1, 0, 1]


@pytest.mark.parametrize("name", ["offsets", "events"])
def test_they_need_format_3_and_are_verified(path, name):
    for version in (1, 2):
        with pytest.raises(OptionError, match=f"format_version={version}: .* has no {name}"):
            write_store((X, Y), path, format_version=version, **{name: [0, 1]})
    write_store((X, Y), path, **{name: [0, 1]})
    assert (info(path).format_version, info(path).offsets) == (3, name == "offsets")
    next(path.glob(f"*/*/{name}/c/0")).unlink()
    assert f"{name}/c/0" in verify(path).problems[0]
