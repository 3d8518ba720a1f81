import numpy as np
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
