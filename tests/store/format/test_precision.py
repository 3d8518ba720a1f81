import numpy as np

from blitz_ooc.readers.precision import fits_float32
from blitz_ooc.store.format.precision import Fidelity, fidelity_of, restore_decimals


def test_restored_values_are_those_that_numpy_prints():
    random = np.random.default_rng(0)
    any_bits = random.integers(1, 0x7F800000, 100_000, np.uint32).view(np.float32)
    short = random.integers(-(10**6), 10**6, 50_000) * 10.0 ** random.integers(-20, 20, 50_000)
    singles = np.concatenate([any_bits, short[short != 0].astype(np.float32)])
    restored = singles.astype(np.float64)
    restore_decimals(restored)
    assert np.array_equal(restored, singles.astype(str).astype(np.float64))


def test_whatever_is_called_decimal_is_restored_exactly():
    edges = np.float32(
        [2.0**power for power in range(-149, 128)] + [10.0**k for k in range(-44, 38)]
    )
    edges = np.concatenate([edges, np.nextafter(edges, 0)[1:], np.nextafter(edges, np.inf)])
    n_decimal = 0
    for value in np.concatenate([edges.astype(str).astype(float), edges]).reshape(-1, 1):
        if fidelity_of(value, fits_float32(value)).decimal:
            restored = value.astype(np.float32).astype(np.float64)
            restore_decimals(restored)
            assert restored == value
            n_decimal += 1
    assert n_decimal > 0.9 * len(edges)


def test_each_way_of_keeping_values_is_told_apart():
    in_full = float(np.float32(0.1))
    cases = {(1, 0.5): (1, 1), (1, in_full): (1, 0), (1, 0.1): (0, 1), (0.1, in_full): (0, 0)}
    for values, expected in cases.items():
        assert fidelity_of(np.array(values), True) == Fidelity(*expected)
