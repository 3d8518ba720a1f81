import functools

import numpy as np
import pytest

import blitz_ooc
from tests.distributed.clusters import in_this_process, uneven_rows
from tests.shared_data import load
from tests.small import tiny_sizes


@pytest.fixture(scope="package")
def client(tmp_path_factory):
    with in_this_process(tmp_path_factory.mktemp("dask"), 3) as (_, client):
        yield client


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="package")
def stored(tmp_path_factory):
    """Return the path of a shared data set, in four segments."""

    @functools.cache
    def path(name):
        X, y = load(name)
        place = tmp_path_factory.mktemp(name) / "store.zarr"
        blitz_ooc.convert((X, y), place, segment_rows=-(-len(y) // 4)).close()
        return place

    return path


@pytest.fixture(scope="package")
def uneven(tmp_path_factory):
    """Return a store of three unlike segments, in many blocks, some empty in the first."""

    @functools.cache
    def store(labels="two", weighted=False):
        X, scores, weights = uneven_rows()
        y = {"real": scores + 1e3, "two": scores > 1, "three": np.digitize(scores, [-1, 1])}[labels]
        weights[:200] *= weighted != "none in the first"
        rows = (X, y.astype(float), weights) if weighted else (X, y.astype(float))
        with tiny_sizes():
            return blitz_ooc.convert(
                rows, tmp_path_factory.mktemp("uneven") / "s", segment_rows=200
            )

    return store
