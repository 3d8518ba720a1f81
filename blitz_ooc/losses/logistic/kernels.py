"""The logistic loss and its conjugate, in loops that vectorise."""

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import vector_kernel

_ATANH = np.array([1 / power for power in range(33, 0, -2)])  # To rounding, up to 1/3.


@vector_kernel
def evaluate(targets: Array, margins: Array, slopes: Array, odds: Array) -> None:
    """Turn `margins` into the losses and `odds`, e^−|margin|, into the curvatures."""
    for i in range(len(targets)):
        margin, small = margins[i], odds[i]
        likelier = 1 / (1 + small)
        margins[i] = _log1p(small) - min(margin, 0.0)
        slopes[i] = -targets[i] * (1.0 if margin < 0 else small) * likelier
        odds[i] = small * likelier * likelier


@vector_kernel
def negative_entropy(shares: Array, logarithms: Array) -> None:
    """Turn the logarithm of each share p, which is at most ½, into p·log p + (1 − p)·log(1 − p)."""
    for i in range(len(shares)):
        logarithms[i] = shares[i] * logarithms[i] + (1 - shares[i]) * _log1p(-shares[i])


@vector_kernel
def _log1p(x: float) -> float:
    """Sum the series of 2·atanh(x/(2 + x)) for −½ ≤ x ≤ 1. It vectorises, and libm does not."""
    ratio, series = x / (2 + x), 0.0
    square = ratio * ratio
    for term in range(len(_ATANH)):
        series = series * square + _ATANH[term]
    return 2 * ratio * series
