"""Small dense problems, and their objective and optimum by means that share no product code."""

import numpy as np
from scipy import optimize, special

from blitz_ooc.readers.matrices.source import MatrixSource

CLASSIFIERS = ("logistic", "squared-hinge")


def generate(seed, loss="logistic", n_rows=60, n_columns=25, density=0.4):
    """Return a sparse, correlated, badly scaled matrix as a dense array, with its labels."""
    random = np.random.default_rng(seed)
    X = random.normal(size=(n_rows, n_columns)) + random.normal(size=(n_rows, 1))
    X *= random.random(X.shape) < density
    y = X[:, :4].sum(axis=1) + random.normal(size=n_rows)
    X *= 10 ** random.uniform(-1, 1, n_columns)
    return X, np.where(y > np.median(y), 1.0, -1.0) if loss in CLASSIFIERS else y + 3


def in_blocks(X, y, weights=None):
    """Return the data as a source of about eight blocks."""
    entries = X.nnz if hasattr(X, "nnz") else X.size
    return MatrixSource(X, y, weights, block_entries=max(entries // 8, 1))


def losses(loss, y, z):
    """Return each row's loss and its derivative. `loss` is a name, or a function of y and z."""
    if callable(loss):
        return loss(y, z)
    if loss == "logistic":
        return np.logaddexp(0, -y * z), -y * special.expit(-y * z)
    if loss == "squared-hinge":
        return np.maximum(1 - y * z, 0) ** 2 / 2, -y * np.maximum(1 - y * z, 0)
    if loss == "huber":
        return special.huber(1.0, z - y), np.clip(z - y, -1, 1)
    if loss == "pseudo-huber":
        return np.sqrt(1 + (z - y) ** 2), (z - y) / np.sqrt(1 + (z - y) ** 2)
    return (z - y) ** 2 / 2, z - y


class Objective:
    """The objective of docs/reference/objective.md."""

    def __init__(
        self, X, y, loss, lambda_, *, weights=None, factors=1.0, l1_ratio=1.0, standardize=True,
        intercept=True, positive=False, cap=np.inf, bounds=(-np.inf, np.inf),
    ):  # fmt: skip
        self.X, self.y, self.loss, self.intercept = X, y, loss, intercept
        self.lower = np.maximum(0.0 if positive else -cap, bounds[0])
        self.upper = np.minimum(cap, bounds[1])
        self.weights = np.ones(len(y)) if weights is None else weights
        means = np.average(X, axis=0, weights=weights) * intercept
        self.spread = np.sqrt(np.average((X - means) ** 2, axis=0, weights=weights))
        self.usable = self.spread > 1e-12 * np.abs(means)
        sigma = self.spread if standardize else np.ones(X.shape[1])
        self.l1 = lambda_ * factors * l1_ratio * sigma
        self.l2 = lambda_ * factors * (1 - l1_ratio) * sigma**2

    def at(self, w, c):
        values, _ = losses(self.loss, self.y, self.X @ w + c)
        return self.weights @ values + self.l1 @ np.abs(w) + self.l2 @ w**2 / 2

    def of(self, model):
        return self.at(dense_weights(model, self.X.shape[1]), model.outputs[0].intercept)

    def minimum(self):
        """Return the least value that L-BFGS-B finds, which is never below the optimum."""
        d = self.X.shape[1]
        scales = np.divide(1, self.spread, where=self.usable, out=np.zeros(d))

        def split(v):
            w = (v[:d] - v[d:-1]) * scales
            values, slopes = losses(self.loss, self.y, self.X @ w + v[-1])
            slopes = slopes * self.weights
            smooth, l1 = (self.X.T @ slopes + self.l2 * w) * scales, self.l1 * scales
            value = self.weights @ values + l1 @ (v[:d] + v[d:-1]) + self.l2 @ w**2 / 2
            return value, np.r_[l1 + smooth, l1 - smooth, slopes.sum()]

        units = np.where(self.usable, self.spread, 1)
        bounds = [(0, end) for end in np.r_[self.upper * units, -self.lower * units]]
        bounds.append((None, None) if self.intercept else (0, 0))
        settings = {"ftol": 1e-15, "gtol": 1e-11, "maxiter": 5000, "maxcor": 30}
        start = np.zeros(2 * d + 1)
        return optimize.minimize(split, start, jac=True, bounds=bounds, options=settings).fun


class GroupObjective(Objective):
    """The objective of docs/reference/objective.md. `groups` has a number for each column."""

    def __init__(self, groups, *arguments, **options):
        super().__init__(*arguments, **options)
        self.groups = np.where(self.l1 > 0, groups, groups.max() + 1)  # Free ones count for 0.
        counted = self.usable | (not options.get("standardize", True))
        self.sizes = np.sqrt(np.bincount(self.groups, (self.l1 * counted) ** 2))

    def at(self, w, c):
        values, _ = losses(self.loss, self.y, self.X @ w + c)
        norms = np.sqrt(np.bincount(self.groups, w**2))
        return self.weights @ values + self.sizes @ norms + self.l2 @ w**2 / 2

    def minimum(self):
        """Return the objective where BFGS ends, with ever less smoothing of the norms."""
        scales = np.divide(1, self.spread, where=self.usable, out=np.zeros(len(self.usable)))

        def smoothed(v, epsilon):
            w = v[:-1] * scales
            values, slopes = losses(self.loss, self.y, self.X @ w + v[-1])
            norms = np.sqrt(self.sizes**2 * np.bincount(self.groups, w**2) + epsilon**2)
            slopes, bends = slopes * self.weights, (self.sizes**2 / norms)[self.groups] + self.l2
            value = self.weights @ values + norms.sum() + self.l2 @ w**2 / 2
            of_weights = (self.X.T @ slopes + bends * w) * scales
            return value, np.r_[of_weights, slopes.sum() * self.intercept]

        v = np.zeros(len(scales) + 1)
        for epsilon in 100.0 ** -np.arange(5):
            v = optimize.minimize(smoothed, v, (epsilon,), "BFGS", True, options={"gtol": 1e-8}).x
        return self.at(v[:-1] * scales, v[-1])


def dense_weights(model, n_columns):
    weights = np.zeros(n_columns)
    weights[model.outputs[0].features] = model.outputs[0].weights
    return weights
