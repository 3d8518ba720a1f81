import numpy as np
import pytest

from blitz_ooc import OptionError, compact, open_store
from blitz_ooc.api.store import write_store
from tests.store.stores import files_of, holds, leftovers, random_rows

NIGHTS = [random_rows(60 + 10 * night, 60 - 10 * night, seed=night) for night in range(4)]


@pytest.fixture
def nights(tiny, path):
    for rows in NIGHTS:
        write_store(rows, path, append=True, codec="zstd")
    return path


@pytest.mark.parametrize(("segment_rows", "expected"), [(None, (300,)), (125, (125, 125, 50))])
def test_compacting_keeps_the_rows_the_codec_and_the_fingerprint(nights, segment_rows, expected):
    fingerprint = open_store(nights).fingerprint
    assert compact(nights, segment_rows=segment_rows).fingerprint == fingerprint
    assert open_store(nights).segment_rows == expected
    assert {segment.codec for segment in open_store(nights).manifest.segments} == {"zstd"}
    assert holds(nights, *NIGHTS) and not leftovers(nights)


@pytest.mark.parametrize("segment_rows", [300, 1700])
def test_long_columns_are_split_and_joined(tiny, path, segment_rows):
    X, y = random_rows(6000, 6, density=1)
    X = X.tolil()
    X[:3500, 1], X[1300:, 2], X[200:5800, 3] = 0, 0, 0
    write_store((X.tocsr(), y), path, segment_rows=2500)
    compact(path, segment_rows=segment_rows)
    assert open_store(path).segment_rows[0] == segment_rows and holds(path, (X, y))


def test_a_compact_store_is_left_alone(nights):
    compact(nights)
    before = files_of(nights)
    assert compact(nights, keep_last=9).status == "unchanged" and files_of(nights) == before


@pytest.mark.parametrize("merged_first", [False, True])
def test_keep_last_is_a_sliding_window(nights, merged_first):
    if merged_first:
        compact(nights, segment_rows=100)
    assert compact(nights, keep_last=3).rows_dropped == 60
    assert holds(nights, *NIGHTS[1:])
    assert write_store(NIGHTS[2], nights, append=True).status == "unchanged"
    assert write_store(NIGHTS[0], nights, append=True).status == "appended"
    compact(nights, keep_last=2)
    assert holds(nights, NIGHTS[3], NIGHTS[0])
    counts = np.bincount(np.append(NIGHTS[3][1], NIGHTS[0][1]).astype(int))
    assert open_store(nights).class_counts == dict(enumerate(counts))


def test_weights_follow_their_rows(path):
    X, y = random_rows(3)
    for weights in ([5, 6, 7], None, [2, 3, 4]):
        write_store((X, y) if weights is None else (X, y, weights), path, append=True)
    compact(path, keep_last=2, segment_rows=4)
    assert open_store(path).row_weights().tolist() == [1, 1, 1, 2, 3, 4]


def test_labels_become_classes_again_once_the_many_are_dropped(path):
    X, _ = random_rows(5000, 1)
    write_store((X, np.arange(5000)), path)
    write_store((X[:2], [-0.0, 0.0]), path, append=True)
    assert open_store(path).class_counts is None
    with pytest.raises(OptionError, match="segment_rows=2 or more"):
        compact(path, segment_rows=1)
    compact(path, keep_last=1)
    assert open_store(path).class_counts == {0: 2}
