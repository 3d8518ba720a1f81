"""The elementary functions agree with libm over their whole ranges."""

import numpy as np
import pytest

from blitz_ooc.runtime.elementary import exp, log, log1p

SIZES = np.geomspace(3e-308, 1, 2001)


@pytest.mark.parametrize(
    ("function", "reference", "arguments"),
    [
        (exp, np.exp, np.r_[-SIZES, np.linspace(-708, 0, 2001)]),
        (log, np.log, np.r_[SIZES[:-1], 1 - np.geomspace(1e-16, 0.9, 2001)]),
        (log1p, np.log1p, np.r_[0, SIZES[5:], -SIZES[5:] / 2, np.linspace(-0.5, 1, 2001)]),
    ],
    ids=["exp", "log", "log1p"],
)
def test_each_is_accurate_to_rounding(function, reference, arguments):
    np.testing.assert_allclose(list(map(function, arguments)), reference(arguments), rtol=1e-15)


def test_the_exponential_underflows_to_zero_and_keeps_a_nan():
    np.testing.assert_array_equal(
        list(map(exp, [-709.0, -1e300, -np.inf, np.nan])), [0, 0, 0, np.nan]
    )
