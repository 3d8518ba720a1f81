"""The logistic loss and its conjugate, in loops that vectorise."""

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.elementary import exp, log, log1p
from blitz_ooc.runtime.jit import vector_kernel


@vector_kernel
def evaluate(targets: Array, margins: Array, slopes: Array, curvatures: Array) -> None:
    """Turn `margins` into the losses. One loop would be too long for its steps to overlap."""
    for i in range(len(targets)):
        curvatures[i] = exp(-abs(margins[i]))
    for i in range(len(targets)):
        margin, odds = margins[i], curvatures[i]
        likelier = 1 / (1 + odds)
        margins[i] = log1p(odds) - min(margin, 0.0)
        slopes[i] = -targets[i] * (1.0 if margin < 0 else odds) * likelier
        curvatures[i] = odds * likelier * likelier


@vector_kernel
def negative_entropy(shares: Array) -> None:
    """Turn each share p into p·log p + (1 − p)·log(1 − p)."""
    for i in range(len(shares)):
        lesser = max(min(shares[i], 1 - shares[i]), 1e-300)
        shares[i] = lesser * log(lesser) + (1 - lesser) * log1p(-lesser)
