import numpy as np
import pytest
import scipy.sparse

import blitz_ooc
from blitz_ooc.store import open_store
from blitz_ooc.store.read import ranking


def rows(n_rows=600):
    random = np.random.default_rng(0)
    X = (random.random((n_rows, 50)) < 0.3).astype(float)
    X[:, 7] = 1
    return X, np.sign(X[:, [3, 21, 48]].sum(axis=1) + random.normal(0, 0.3, n_rows) - 1)


def best_three(path, X, y, **options):
    blitz_ooc.convert((scipy.sparse.csr_array(X), y), path, **options)
    with open_store(path) as store:
        return ranking.most_correlated(store, 3, 2).tolist()


@pytest.mark.parametrize("is_sorted", [False, True])
@pytest.mark.parametrize("segment_rows", [600, 200])
def test_the_columns_that_made_the_labels_are_found(tmp_path, monkeypatch, is_sorted, segment_rows):
    monkeypatch.setattr(ranking, "_STRETCH", 16)
    X, y = rows()
    order = y.argsort() if is_sorted else slice(None)
    found = best_three(tmp_path / "s.zarr", X[order], y[order], segment_rows=segment_rows)
    assert found == [3, 21, 48]


def test_no_column_predicts_labels_that_are_all_alike(tmp_path):
    X, y = rows()
    assert best_three(tmp_path / "s.zarr", X, np.ones(len(y))) == []
