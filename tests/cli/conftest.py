"""A small data set, as text and as a store, in the folder where commands run."""

import pytest
from sklearn.datasets import dump_svmlight_file

from tests.models import labelled_rows


@pytest.fixture
def rows(blitz):
    """Write `train.svm` and `store.zarr`, and return their matrix and labels."""
    X, y = labelled_rows()
    dump_svmlight_file(X, y, "train.svm", zero_based=True)
    blitz("convert", "train.svm", "store.zarr", status=0)
    return X, y
