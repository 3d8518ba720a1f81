import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from blitz_ooc.store.read.sort import Sorter


@given(bits=st.integers(0, 64), length=st.integers(1, 5000), is_high=st.booleans())
def test_the_order_is_that_of_a_stable_argsort(bits, length, is_high):
    random = np.random.default_rng(length)
    ids = random.choice(random.integers(0, 2**bits, length // 2 + 1, np.uint64), length)
    ids = ~ids if is_high else ids
    expected, result = ids.argsort(kind="stable"), ids.copy()
    assert np.array_equal(Sorter(length + 3).sort(result), expected)
    assert np.array_equal(result, ids[expected])


@pytest.mark.parametrize("low_bits", [2, 20])
def test_hashes_that_share_their_leading_bits_are_still_sorted_stably(low_bits):
    random = np.random.default_rng(0)
    leads = random.integers(0, 2**64, 3000 if low_bits == 2 else 5, np.uint64)
    ids = random.choice(leads, 5000) ^ random.integers(0, 2**low_bits, 5000, np.uint64)
    expected = ids.argsort(kind="stable")
    assert Sorter(len(ids)).sort(ids.copy()).tolist() == expected.tolist()
