"""What a loss is to the rest of the package. A model needs it too, so it imports no kernel."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING, Any, ClassVar, final

import numpy as np

from blitz_ooc.arrays import Array, PerOutput
from blitz_ooc.duality import Rounding, slope_noise
from blitz_ooc.rows.bend import Bend

if TYPE_CHECKING:
    from blitz_ooc.rows.base import Rows, RowVectors

LARGEST_LABEL = 1e140  # Its square, summed over the rows, must not overflow.


@dataclass(frozen=True)
class Point:
    """The weighted loss and its derivatives at some scores. `dual` is the gradient, x."""

    scores: Array
    dual: Array
    curvatures: Array  # The Hessian's diagonal, or a bound on it.
    loss: float  # Over its lower bound, so never negative.
    dual_sum: PerOutput
    curvature_sum: float
    smoothness: float  # As `Loss.local_smoothness` has it.

    @property
    def unit(self) -> float:
        """The length, as `Rows.length` has it, of one unit of the regions' metric: √L."""
        return math.sqrt(self.smoothness)


@dataclass(eq=False)
class Loss(ABC):
    """A convex function of the rows' scores. A classifier's `targets` are ±1.

    A field that a loss adds is filled from the option of that name. Row weights and `offsets` are
    applied here, so `evaluate` and `conjugates` need know of neither.
    """

    targets: Array
    rows: "Rows"
    _: KW_ONLY
    offsets: Array | None = None
    events: Array | None = None

    # L, the greatest second derivative. Screening rests on it, so it has no default. If it is
    # infinite, nothing is screened.
    smoothness: ClassVar[float]
    is_kinked: ClassVar[bool] = False  # Whether the first derivative jumps.
    couples_rows: ClassVar[bool] = False  # Whether a row's derivative depends on others' scores.
    couples_classes: ClassVar[bool] = False  # Whether a row has a score for each class.
    reach: ClassVar[float] = math.inf  # How far a score may move before Newton's model is far off.
    # The vectors over rows that it keeps or makes at once, beyond the logistic loss's few.
    extra_vectors: ClassVar[int] = 0
    classifies: ClassVar[bool] = False
    # Whether labels may be moved to around 0, which keeps the dual value accurate. The loss must
    # depend on z − y alone.
    centres_labels: ClassVar[bool] = False
    by_rows: ClassVar[bool] = False  # Whether it is piecewise, with most duals at a bound.
    metric: ClassVar[str | None] = None  # The name of `score`, if not the loss's own.
    liblinear_solver: ClassVar[str] = "{penalty}_L2LOSS_SVC"  # The nearest, for a classifier.
    # Optional static methods. This goes from a column of scores for each output to one for each
    # class.
    log_probabilities: ClassVar[Any] = None
    # One row's derivative, from its target, its score and `slope_settings()`, for numba to compile.
    row_slope: ClassVar[Any] = None

    def __post_init__(self) -> None:
        bound, rows = self.lower_bound, self.rows
        is_shared = not isinstance(bound, np.ndarray)
        self.least = float(bound) * rows.total if is_shared else rows.sum(rows.weigh(bound + 0.0))

    @property
    @abstractmethod
    def lower_bound(self) -> Any:
        """The infimum of each row's loss: an array, or one number for all."""

    @property
    def steepest(self) -> float:
        """A bound on the size of a row's derivative. Short columns may then be left unread."""
        return math.inf

    @abstractmethod
    def evaluate(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return each row's loss and its first and second derivatives, in new arrays."""

    @abstractmethod
    def conjugates(self, duals: Array) -> Array:
        """Return each row's convex conjugate.

        Every dual point that a solver forms mixes derivatives and zero, so it lies in the domain.
        """

    @classmethod
    def prepared(cls, vectors: "RowVectors") -> "RowVectors":
        """Return all rows' vectors in a form that is quicker to bind, and means the same."""
        return vectors

    @classmethod
    def invalid_label(cls, labels: Array) -> tuple[int, str] | None:
        """Return the place of a label that this loss cannot take, and what is wrong with it."""
        if cls.classifies or np.abs(labels).max(initial=0) <= LARGEST_LABEL:
            return None
        return int(np.abs(labels).argmax()), "is too large to square"

    @classmethod
    def has_event(cls, vectors: "RowVectors") -> Array | None:
        """Mark the rows with an event, if the loss has no optimum without one."""
        return None

    @staticmethod
    def link(scores: Array) -> Array:
        """Return the values that a regression's scores predict."""
        return scores

    def score(self, scores: Array) -> float:
        """Return the metric by which cross-validation chooses λ."""
        return float(np.average(self.derivatives(scores)[0], weights=self.rows.weights))

    def is_separated(self, point: Point) -> bool:
        """Whether every greater multiple of these scores is better, so that none is the best."""
        return False

    def hessian(self, point: Point) -> Callable[[Array], Array]:
        """Return the product of the weighted loss's Hessian with a move of the scores."""
        return lambda moves: point.curvatures * moves

    def bend(self, point: Point, floor: float) -> Bend:
        """Return the rows' weighted Hessians, with no curvature below `floor` times the weight."""
        weights = self.rows.weights
        return Bend(np.maximum(point.curvatures, floor if weights is None else floor * weights))

    def intercept_hessian(self, point: Point) -> Array:
        """Return the Hessian in the intercepts, as a matrix."""
        return np.array([[point.curvature_sum]])

    def far_shift(self, dual_sum: float, curvature_sum: float) -> float:
        """Return the intercept's best move, if that is beyond Newton's model; else 0."""
        return 0.0

    def slope_settings(self) -> tuple[float, ...]:
        """Return the last argument of `row_slope`."""
        return ()

    @final
    def derivatives(self, scores: Array) -> tuple[Array, Array, Array]:
        """Return what `evaluate` does, once the offsets are added."""
        return self.evaluate(self.with_offsets(scores))

    @final
    def with_offsets(self, scores: Array) -> Array:
        return scores if self.offsets is None else scores + self.offsets

    @final
    def row_conjugates(self, duals: Array) -> Array:
        """Return the conjugates of what `derivatives` evaluates. `duals` may be spoilt."""
        if self.offsets is None:
            return self.conjugates(duals)
        products = duals * self.offsets
        return np.asarray(self.conjugates(duals) - products)

    def at(self, scores: Array) -> Point:
        """Evaluate the weighted loss."""
        scores = np.require(scores, requirements=["C", "W"])  # A constant may be a broadcast.
        return self.point_of(scores, *map(self.rows.weigh, self.derivatives(scores)))

    def point_of(self, scores: Array, values: Array, dual: Array, curvatures: Array) -> Point:
        """Add up what `evaluate` gave, once it is weighted."""
        value, dual_sum, curvature_sum = map(self.rows.sum, (values, dual, curvatures))
        excess = max(value - self.least, 0.0)
        smoothness = self.local_smoothness(curvature_sum, self.rows.total)
        return Point(scores, dual, curvatures, excess, dual_sum, curvature_sum, smoothness)

    def conjugate(self, dual: Array) -> float:
        """Return the convex conjugate of what `at` evaluates. It is 0 at 0."""
        rows = self.rows
        return rows.sum(rows.weigh(self.row_conjugates(rows.unweigh(dual.copy())))) + self.least

    @classmethod
    def is_coupled(cls) -> bool:
        """Whether the Hessian is more than its diagonal. A shift of all scores is then in vain."""
        return cls.couples_rows or cls.couples_classes

    @classmethod
    def local_smoothness(cls, curvature_sum: float, total_weight: float) -> float:
        """Return L or, for want of one, the mean curvature. That guides, but proves nothing."""
        if cls.smoothness < math.inf:
            return cls.smoothness
        return max(curvature_sum / (total_weight or 1), 1e-300)

    def separation(self, point: Point, feasible: Array) -> float:
        """Return the distance of x from another dual point, in the regions' metric."""
        return self.rows.length(point.dual - feasible) / point.unit

    @final
    def magnitudes(self, scores: Array) -> Array:
        """Return the sizes that the scores' rounding errors scale with."""
        return scores if self.offsets is None else np.abs(scores) + np.abs(self.offsets)

    @final
    def rounding(self, point: Point) -> Rounding:
        """Return how far rounding may leave a unit column's correlation with x."""
        noise = slope_noise(point.dual, self.magnitudes(point.scores), point.curvatures)
        return Rounding.of(self.rows.length(noise), self.rows.length(point.dual))
