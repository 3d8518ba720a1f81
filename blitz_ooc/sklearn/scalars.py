"""Numbers that also answer to `[0]`.

A classifier's `n_iter_` and `C_` are plain numbers here, and arrays of one value in scikit-learn.
Programs are written against both.
"""

from typing import Any

import numpy as np


class _Indexable:
    __iter__ = None  # Or Python would iterate by index, and libraries would see a sequence.

    def __getitem__(self, index: Any) -> Any:
        return np.array([self])[index]


class IndexableInt(_Indexable, int):
    """An `int`."""


class IndexableFloat(_Indexable, float):
    """A `float`."""
