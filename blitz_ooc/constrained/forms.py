"""Families of smooth convex functions h_i(x), on which constraints and piecewise terms act."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from blitz_ooc.arrays import Array
from blitz_ooc.constrained.checks import as_array, as_matrix, as_shape, for_each
from blitz_ooc.errors import DataError

Ray: TypeAlias = Callable[[float], tuple[Array, Array]]


class Forms(ABC):
    """Convex functions whose gradients have the Lipschitz constants `lipschitz`, one each."""

    lipschitz: Array
    dimension: int | None = None  # The length of x, if the family knows it.

    def __len__(self) -> int:
        return len(self.lipschitz)

    @abstractmethod
    def levels(self, x: Array) -> Array:
        """Return each h_i(x)."""

    @abstractmethod
    def gradients(self, x: Array) -> Any:
        """Return the matrix, dense or sparse, whose rows are ∇h_i(x)."""

    @abstractmethod
    def take(self, rows: Array) -> Self:
        """Return the family of the functions with these indices."""

    def steepness(self, x: Array) -> Array:
        """Return each ‖∇h_i(x)‖."""
        return _row_norms(self.gradients(x))

    def along(self, x: Array, direction: Array) -> Ray:
        """Return the function from t to each h_i(x + t·direction) and its derivative in t."""
        return lambda t: (
            self.levels(x + t * direction),
            self.gradients(x + t * direction) @ direction,
        )


class Affine(Forms):
    """h_i(x) = ⟨a_i, x⟩ − b_i, for the rows a_i of a dense or sparse matrix."""

    def __init__(self, A: Any, b: ArrayLike) -> None:
        self._matrix = as_matrix("A", A)
        count, self.dimension = self._matrix.shape
        self._bounds = for_each("b", b, count)
        self._norms = _row_norms(self._matrix)
        self.lipschitz = np.zeros(count)

    def levels(self, x: Array) -> Array:
        return np.asarray(self._matrix @ x - self._bounds)

    def gradients(self, x: Array) -> Any:
        return self._matrix

    def take(self, rows: Array) -> Self:
        return type(self)(self._matrix[rows], self._bounds[rows])

    def steepness(self, x: Array) -> Array:
        return self._norms

    def along(self, x: Array, direction: Array) -> Ray:
        levels, rates = self.levels(x), self._matrix @ direction
        return lambda t: (levels + t * rates, rates)


class Spheres(Forms):
    """h_i(x) = (‖x − c_i‖² − r_i²) / 2r_i: near the sphere, the signed distance from it."""

    def __init__(self, centres: ArrayLike, radii: ArrayLike) -> None:
        self._centres = as_array("centres", centres, 2)
        count, self.dimension = self._centres.shape
        self._radii = for_each("radii", radii, count)
        if (self._radii <= 0).any():
            raise DataError("radii must be positive")
        self.lipschitz = 1 / self._radii

    def levels(self, x: Array) -> Array:
        distances = _row_norms(x - self._centres)
        return np.asarray((distances - self._radii) * (distances + self._radii) / (2 * self._radii))

    def gradients(self, x: Array) -> Array:
        return np.asarray((x - self._centres) / self._radii[:, None])

    def take(self, rows: Array) -> Self:
        return type(self)(self._centres[rows], self._radii[rows])


class Smooth(Forms):
    """Any convex functions with Lipschitz gradients.

    `value(x, rows)` returns h_i(x) for each index i in `rows`, and `gradient(x, rows)` their
    gradients as the rows of a matrix. `lipschitz` has one constant for each function.
    """

    def __init__(
        self,
        value: Callable[[Array, Array], ArrayLike],
        gradient: Callable[[Array, Array], Any],
        lipschitz: ArrayLike,
    ) -> None:
        self._value, self._gradient = value, gradient
        self.lipschitz = as_array("lipschitz, one for each function,", lipschitz, 1)
        if (self.lipschitz < 0).any():
            raise DataError("lipschitz must not be negative")
        self._rows: Array = np.arange(len(self))

    def levels(self, x: Array) -> Array:
        found = self._value(x, self._rows) if len(self) else ()
        return as_shape("the result of value(x, rows)", found, len(self))

    def gradients(self, x: Array) -> Any:
        name, shape = "the result of gradient(x, rows)", (len(self), len(x))
        matrix = as_matrix(name, self._gradient(x, self._rows) if len(self) else np.zeros(shape))
        if matrix.shape != shape:
            raise DataError(f"{name} must have shape {shape}, not {matrix.shape}")
        return matrix

    def take(self, rows: Array) -> Self:
        part = copy(self)
        part.lipschitz, part._rows = self.lipschitz[rows], self._rows[rows]
        return part


def _row_norms(matrix: Any) -> Array:
    if sparse.issparse(matrix):
        return np.asarray(np.sqrt(matrix.multiply(matrix).sum(axis=1)))
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", matrix, matrix)))
