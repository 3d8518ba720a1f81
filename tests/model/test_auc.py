"""The AUC is the share of ordered pairs, however the scores fall into runs and merges."""

import tracemalloc
from contextlib import closing
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.metrics import roc_auc_score

from blitz_ooc.model import auc as ranking


def auc(scores, owners, weights, memory=10**8, folder=Path(), step=7):
    with closing(ranking.RocArea(scores.shape[1], memory, folder)) as ranks:
        for start in range(0, len(scores), step):
            ranks.add(*(each[start : start + step] for each in (scores, owners, weights)))
        return ranks.auc()


def by_pairs(scores, is_positive, weights):
    pairs = np.outer(weights * is_positive, weights * ~is_positive)
    return (pairs * (np.sign(scores[:, None] - scores) + 1) / 2).sum() / pairs.sum()


@given(
    seed=st.integers(0, 999),
    n_outputs=st.sampled_from([1, 3, 20]),
    levels=st.sampled_from([1, 3, 10**6]),
    order=st.sampled_from([0, 1, -1]),
    fan_in=st.sampled_from([2, 5, 16]),
)
def test_ties_and_weights_count_as_in_a_sum_over_pairs(seed, n_outputs, levels, order, fan_in):
    random = np.random.default_rng(seed)
    scores = random.integers(0, levels, (150, n_outputs)) * random.choice([-1.0, 1.0], (150, 1))
    scores = np.sort(scores, axis=0)[::order] if order else scores
    owners, weights = random.integers(-1, n_outputs, 150), random.integers(0, 4, 150) / 3
    expected = [
        by_pairs(scores[:, output], owners == output, weights)
        for output in np.unique(owners[(weights > 0) & (owners >= 0)])
    ]
    with mock.patch.multiple(ranking, _RUN_RECORDS=16, _FAN_IN=fan_in):
        assert auc(scores, owners, weights) == pytest.approx(np.mean(expected), rel=1e-13)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_the_scale_of_the_weights_does_not_matter(scale):
    scores, owners = np.array([[1.0], [2], [2], [3]]), np.array([-1, 0, -1, 0])
    assert auc(scores, owners, np.full(4, scale)) == pytest.approx(3.5 / 4)


def test_many_rows_in_the_least_memory_are_each_read_back_once(tmp_path):
    random, n_rows = np.random.default_rng(0), 1_500_000
    scores = random.normal(size=(n_rows, 1)).astype(np.float32).astype(float)
    owners, weights = (scores[:, 0] > random.logistic(size=n_rows)) - 1, random.random(n_rows)
    read, counts = ranking._Spool.read, []

    def counting(spool, places):
        counts.append(len(places))
        return read(spool, places)

    tracemalloc.start()
    try:
        with mock.patch.object(ranking._Spool, "read", counting):
            found = auc(scores, owners, weights, ranking.LEAST_BYTES, tmp_path, 2**15)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert found == pytest.approx(roc_auc_score(owners, scores, sample_weight=weights), rel=1e-11)
    assert sum(counts) == n_rows
    assert peak < ranking.LEAST_BYTES
