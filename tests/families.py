"""Counts, amounts, classes and times: their objectives, by means that share no product code."""

from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np
import pytest
from scipy import optimize, special

from blitz_ooc.readers.matrices.source import MatrixSource
from tests.reference import generate
from tests.small import resident_cap, tiny_tiles

FAMILIES = ("poisson", "gamma", "tweedie", "multinomial", "cox")
POWER = 1.5


def row_losses(loss, y, z):
    """Return each row's loss and its derivative, for one score a row."""
    if loss == "poisson":
        return np.exp(z) - y * z + special.xlogy(y, y) - y, np.exp(z) - y
    if loss == "gamma":
        return y * np.exp(-z) + z - np.log(y) - 1, 1 - y * np.exp(-z)
    if loss == "tweedie":
        a, b = 2 - POWER, 1 - POWER
        values = y**a / (a * b) - y * np.exp(b * z) / b + np.exp(a * z) / a
        return values, np.exp(a * z) - y * np.exp(b * z)
    if loss == "logistic":
        return np.logaddexp(0, -y * z), -y * special.expit(-y * z)
    if loss == "squared-hinge":
        return np.maximum(1 - y * z, 0) ** 2 / 2, -y * np.maximum(1 - y * z, 0)
    assert loss == "squared"
    return (z - y) ** 2 / 2, z - y


@dataclass(frozen=True)
class Case:
    """Some data, with all of an objective but λ. Scores have a column for each output."""

    loss: str
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray | None = None
    events: np.ndarray | None = None
    l1_ratio: float = 1.0
    factors: dict = field(default_factory=dict)
    intercept: bool = True

    @classmethod
    def draw(cls, seed, loss, n_rows=90, n_columns=12, plain=False, **others):
        """Unless it is `plain`, some rows have no weight, and there are offsets."""
        X, signal = generate(seed, "squared", n_rows, n_columns)
        random, z = np.random.default_rng(seed), (signal - signal.mean()) / signal.std()
        counts, amounts = random.poisson(np.exp(z)), random.gamma(2, np.exp(z))
        labels = {
            "poisson": counts,
            "gamma": 1000 * amounts,
            "tweedie": 10 * amounts * (counts > 0),
            "multinomial": np.digitize(z + random.normal(size=n_rows), [-1, 0, 0.7]),
            "cox": np.round(3 / amounts**0.5),
            "squared": signal,
        }
        y = 1.0 * labels.get(loss, np.where(z > random.logistic(size=n_rows), 1, -1))
        events = 1.0 * (random.random(n_rows) < 0.7) if loss == "cox" else None
        if plain:
            return cls(loss, X, y, np.ones(n_rows), None, events, **others)
        weights = random.choice([0, 0.1, 1, 2.5], n_rows)
        return cls(loss, X, y, weights, random.normal(size=n_rows) / 2, events, **others)

    def without(self, rows):
        return replace(self, weights=self.weights * ~rows)

    @property
    def n_outputs(self):
        return len(np.unique(self.y)) if self.loss == "multinomial" else 1

    @property
    def sigma(self):
        is_centred = self.intercept or self.loss == "cox"
        means = np.average(self.X, axis=0, weights=self.weights) * is_centred
        return np.sqrt(np.average((self.X - means) ** 2, axis=0, weights=self.weights))[:, None]

    @property
    def p(self):
        return np.array([[self.factors.get(j, 1.0)] for j in range(self.X.shape[1])])

    @property
    def saturated(self):
        """The least loss that any scores have."""
        if self.loss != "cox":
            return 0.0
        ties = np.bincount(self.y.astype(int), self.weights * self.events)
        return np.sum(special.xlogy(ties, ties))

    def of_scores(self, scores):
        """Return the weighted loss, and its gradient."""
        s, z = self.weights, scores + (0 if self.offsets is None else self.offsets[:, None])
        if self.loss == "multinomial":
            own = self.y[:, None] == np.unique(self.y)
            values = special.logsumexp(z, axis=1) - z[own]
            return s @ values, s[:, None] * (special.softmax(z, axis=1) - own)
        if self.loss == "cox":
            own = s * self.events
            at_risk = s * (self.y >= self.y[own > 0, None])
            logs = special.logsumexp(z.T, b=at_risk, axis=1)
            shares = at_risk * np.exp(np.minimum(z.T - logs[:, None], 100))
            return own[own > 0] @ logs - own @ z[:, 0], (own[own > 0] @ shares - own)[:, None]
        z = z[:, 0].clip(-200, 200) if self.loss in FAMILIES else z[:, 0]  # For a wild search.
        values, slopes = row_losses(self.loss, self.y, z)
        return s @ values, (s * slopes)[:, None]

    def smooth(self, W, c, lambda_):
        """Return the loss and the L2 term, with their gradients in the weights and intercepts."""
        value, slopes = self.of_scores(self.X @ W + c)
        l2 = lambda_ * self.p * (1 - self.l1_ratio) * self.sigma**2
        return value + (l2 * W**2).sum() / 2, self.X.T @ slopes + l2 * W, slopes.sum(axis=0)

    def l1(self, lambda_):
        return lambda_ * self.p * self.l1_ratio * self.sigma

    def parts(self, model):
        """Return a model's weights and intercepts."""
        W = np.zeros((self.X.shape[1], len(model.outputs)))
        for k, output in enumerate(model.outputs):
            W[output.features, k] = output.weights
        return W, np.array([output.intercept for output in model.outputs])

    def objective(self, model, lambda_):
        W, c = self.parts(model)
        return self.smooth(W, c, lambda_)[0] + (self.l1(lambda_) * np.abs(W)).sum()

    def minimum(self, lambda_, features=None):
        """Return the least value that L-BFGS-B finds, which is never below the optimum."""
        shape, l1 = (self.X.shape[1], self.n_outputs), self.l1(lambda_)
        size, scales = shape[0] * shape[1], 1 / self.sigma.clip(1e-9)

        def split(v):
            up, down = v[:size].reshape(shape) * scales, v[size : 2 * size].reshape(shape) * scales
            value, slopes, of_c = self.smooth(up - down, v[2 * size :], lambda_)
            gradient = [((l1 + slopes) * scales).ravel(), ((l1 - slopes) * scales).ravel(), of_c]
            return value + (l1 * (up + down)).sum(), np.concatenate(gradient)

        is_used = np.isin(range(shape[0]), range(shape[0]) if features is None else features)
        bounds = 2 * [(0, None if used else 0) for used in is_used.repeat(shape[1])]
        bounds += shape[1] * [(None, None) if self.intercept else (0, 0)]
        start = np.zeros(len(bounds))
        if self.intercept and self.loss in FAMILIES[:3]:
            start[-1] = np.log(self.y.mean())
        settings = {"ftol": 1e-15, "gtol": 1e-11, "maxiter": 5000, "maxcor": 30}
        return optimize.minimize(split, start, jac=True, bounds=bounds, options=settings).fun

    def run(self, command, folder=None, **options):
        """Give all this to `fit`, or the like."""
        if self.factors:
            options["penalty_factors"] = path = folder / "factors.txt"
            path.write_text("".join(f"{j} {p}\n" for j, p in self.factors.items()))
        options |= {"loss": self.loss, "l1_ratio": self.l1_ratio, "intercept": self.intercept}
        entries = self.X.size // 6
        source = MatrixSource(
            self.X,
            self.y,
            self.weights,
            offsets=self.offsets,
            events=self.events,
            block_entries=entries,
        )
        return command(source, **options)


def each_way(*losses):
    """Run a test for each loss in memory, streamed and, but for Cox, on the tall plan."""
    pairs = [(loss, way) for loss in losses for way in ("memory", "streamed", "tall")]
    return pytest.mark.parametrize(("loss", "way"), [p for p in pairs if p != ("cox", "tall")])


@contextmanager
def along(way, entries=300):
    """Yield the options that take a small fit this way."""
    with tiny_tiles(32) if way == "tall" else resident_cap(entries if way == "streamed" else None):
        yield {"plan": "tall"} if way == "tall" else {}
