"""One weight's *term*, for the solvers' kernels: l1·|w| + ½·l2·w², for lower ≤ w ≤ upper.

A solver takes a `SeparableTerms.table`, and knows its terms only through these functions.
"""

from typing import TypeAlias

import numpy as np

from blitz_ooc.arrays import Array
from blitz_ooc.runtime.jit import inline_kernel

Term: TypeAlias = tuple[float, float, float, float]


@inline_kernel
def term_of(table: Array, j: int) -> Term:
    """Return the term of weight j."""
    return table[0, j], table[1, j], table[2, j], table[3, j]


@inline_kernel
def prox(pulled: float, curvature: float, term: Term) -> float:
    """Return the w that minimises ½·curvature·w² − pulled·w, plus the term."""
    l1, l2, lower, upper = term
    excess = abs(pulled) - l1
    weight: float = np.copysign(excess, pulled) / (curvature + l2) if excess > 0 else 0.0
    return min(max(weight, lower), upper)


@inline_kernel
def update(weight: float, slope: float, curvature: float, term: Term) -> tuple[float, float]:
    """Return the best weight under a quadratic model, and its move in the units of a slope."""
    new = prox(weight * curvature - slope, curvature, term)
    return new, abs(new - weight) * (curvature + term[1])


@inline_kernel
def confined(term: Term, lowest: float, highest: float) -> Term:
    """Return the term with tighter bounds."""
    return term[0], term[1], max(term[2], lowest), min(term[3], highest)


@inline_kernel
def descent(weight: float, slope: float, term: Term) -> float:
    """Return minus the least subgradient of the term plus a function with this slope."""
    l1, l2, lower, upper = term
    slope += l2 * weight
    rising = -slope - (l1 if weight >= 0 else -l1) if weight < upper else 0.0
    falling = slope + (l1 if weight > 0 else -l1) if weight > lower else 0.0
    return max(rising, 0.0) - max(falling, 0.0)


@inline_kernel
def rise(old: float, new: float, term: Term) -> float:
    """Return the change in the term."""
    return term[0] * (abs(new) - abs(old)) + term[1] * (new - old) * (new + old) / 2


@inline_kernel
def piece(weight: float, way: float, term: Term) -> tuple[float, float, float]:
    """Return the ends of the smooth piece that a move this way starts on, and the slope there."""
    l1, l2, lower, upper = term
    if (weight if weight != 0 else way) > 0:
        return (0.0 if l1 > 0 else lower), upper, l2 * weight + l1
    return lower, (0.0 if l1 > 0 else upper), l2 * weight - l1
