"""Preconditioned conjugate gradients. Each caller has its own rule for when to stop."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

from blitz_ooc.arrays import Array

Product: TypeAlias = Callable[[Array], Array]  # Of a symmetric matrix with a vector.


def conjugate_gradients(
    multiply: Product, solution: Array, residual: Array, precondition: Product = lambda r: r
) -> Iterator[tuple[float, float]]:
    """Improve `solution` of Hx = b, and its `residual` b − Hx, in place.

    After each product, yield the residual's squared size under the preconditioner, and twice
    what the step took off ½xᵀHx − bᵀx. End at the solution, or where H shows no curvature.
    """
    way = precondition(residual).copy()
    size = float(residual @ way)
    while size > 0:
        product = multiply(way)
        if not (curvature := float(way @ product)) > 0:
            return
        solution += size / curvature * way
        residual -= size / curvature * product
        product = precondition(residual)
        size, last = float(residual @ product), size
        yield size, last * last / curvature
        way *= size / last
        way += product
