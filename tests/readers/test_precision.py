import numpy as np
import pytest

from blitz_ooc.readers.precision import fits_float32
from tests.readers.reading import read


@pytest.mark.parametrize(
    ("written", "fits"),
    {
        "0.1": True,
        "-123456e20": True,
        "0.33333334": True,
        "0.100000001": True,  # As %.9g prints a float32.
        "16777216": True,
        "0.10000000149011612": True,
        "16777217": False,
        "0.123456789": False,
        "1700000001": False,
        "0.30000000000000004": False,
        "1e39": False,
        "1e-42": False,
    }.items(),
)
def test_a_value_fits_if_its_float32_prints_back_as_written(write, written, fits):
    assert read(write(f"0.123456789012 1:1 2:{written} 3:1\n")).fits_float32 == fits
    assert read(write(f"y,a\n1,{written}\n"), label_column="y").fits_float32 == fits
    assert read(([[float(written)]], [1])).fits_float32 == fits


def test_the_kernel_agrees_with_printing():
    rng = np.random.default_rng(0)
    sizes, lengths = 10 ** rng.uniform(-37, 38, 20_000), rng.integers(1, 11, 20_000)
    values = [float(f"{size:.{length}g}") for size, length in zip(sizes, lengths, strict=True)]
    for value in values:
        single = float(np.float32(value))
        printed = [single, *(float(f"{single:.{length}g}") for length in range(1, 10))]
        assert fits_float32(np.array([value])) == (value in printed), value
