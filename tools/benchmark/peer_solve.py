"""One solve by one peer. It runs in the peer's environment, so it imports nothing of ours.

The job is a JSON argument. The objectives reached, and the time of the solve alone, are printed
as JSON. A solve that outlasts its cap is ended by a signal, and one that cannot have its
memory says so.
"""

import json
import os
import resource
import signal
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse, special

Fits = list[tuple[Any, Any]]  # Weights and intercept, for each λ; of a softmax, one a class.
Solve = Callable[[], Fits]


@dataclass(frozen=True)
class Task:
    """A problem in the peer's terms. `penalty` is `l1`, `l2` (no intercept) or `groups`."""

    X: Any
    y: Any
    loss: str
    penalty: str
    lambdas: list[float]
    lambda_max: float | None
    threads: int
    group_starts: Any = None
    group_weights: Any = None

    @property
    def indicators(self) -> Any:
        """A column for each distinct label, ascending, which marks its rows."""
        return (self.y[:, None] == np.unique(self.y)).astype(float)

    def objective(self, lambda_: float, weights: Any, intercept: Any) -> float:
        scores = self.X @ weights + intercept
        loss = {
            "squared": lambda: (scores - self.y) ** 2 / 2,
            "logistic": lambda: np.logaddexp(0, -self.y * scores),
            "hinge": lambda: np.maximum(0, 1 - self.y * scores),
            "squared-hinge": lambda: np.maximum(0, 1 - self.y * scores) ** 2 / 2,
            "poisson": lambda: special.kl_div(self.y, np.exp(scores)),
            "multinomial": lambda: -self.indicators * special.log_softmax(scores, axis=1),
            "cox": lambda: _log_risks(self.y, scores) - scores,
        }[self.loss]()
        penalty = {
            "l1": lambda: np.abs(weights).sum(),
            "l2": lambda: weights @ weights / 2,
            "groups": lambda: (
                self.group_weights @ np.sqrt(np.add.reduceat(weights**2, self.group_starts))
            ),
        }[self.penalty]()
        return float(loss.sum() + lambda_ * penalty)


def _log_risks(times: Any, scores: Any) -> Any:
    """Return the logarithm of Σ e^z over each row's risk set, which holds its ties (Breslow)."""
    order = np.argsort(-times)
    sums = np.logaddexp.accumulate(scores[order])
    return sums[np.searchsorted(-times[order], -times, side="right") - 1]


def adelie(task: Task, tol: float, lead_in: int) -> Solve:
    """`lead_in` warm starts come before the first λ, as its screening rule prefers."""
    import adelie as ad

    n_rows, n_columns = task.X.shape
    earlier = np.geomspace(task.lambda_max, task.lambdas[0], lead_in + 1)[:-1]
    layout = ad.matrix.sparse if sparse.issparse(task.X) else ad.matrix.dense
    matrix = layout(task.X, n_threads=task.threads)
    glm = {
        "squared": lambda: ad.glm.gaussian(task.y),
        "logistic": lambda: ad.glm.binomial((task.y + 1) / 2),
        "poisson": lambda: ad.glm.poisson(task.y),
        "multinomial": lambda: ad.glm.multinomial(task.indicators),
        "cox": lambda: ad.glm.cox(
            np.full(n_rows, task.y.min() - 1), task.y, np.ones(n_rows), tie_method="breslow"
        ),
    }[task.loss]()
    own = {"tol": tol, "irls_tol": tol, "n_threads": task.threads, "early_exit": False}
    own["lmda_path"] = np.append(earlier, task.lambdas) / glm.y.size  # Rows times classes.

    def solve() -> Fits:
        if glm.is_multi:
            state = _ungrouped(matrix, glm, **own).solve(progress_bar=False)
        else:
            penalty = np.ones(n_columns) if task.group_weights is None else task.group_weights
            state = ad.grpnet(
                matrix, glm, groups=task.group_starts, penalty=penalty, progress_bar=False, **own
            )
        shape = (n_columns, *glm.y.shape[1:])
        fits = range(lead_in, lead_in + len(task.lambdas))
        return [(state.betas[k].toarray().reshape(shape), state.intercepts[k]) for k in fits]

    return solve


def _ungrouped(matrix: Any, glm: Any, **settings: Any) -> Any:
    """Return adelie's state at 0, with a group for each weight.

    Its `grpnet` always makes one group of a feature's weights in all classes, which is another
    objective. The state's coefficients are the intercepts, then the classes of each feature.
    """
    import adelie as ad

    n_classes, scores = glm.y.shape[1], np.zeros(glm.y.shape)
    size = (1 + matrix.cols()) * n_classes
    residuals, gradient = np.empty_like(scores), np.empty(size)
    glm.gradient(scores, residuals)
    gradient[:n_classes] = residuals.sum(axis=0)
    expanded = ad.matrix.kronecker_eye(matrix, n_classes, n_threads=settings["n_threads"])
    expanded.mul(residuals.ravel(), np.ones(residuals.size), gradient[n_classes:])
    return ad.state.multiglm_naive(
        X=matrix, glm=glm, constraints=None, alpha=1, offsets=scores, lmda=np.inf,
        groups=np.arange(size), group_sizes=np.ones(size, int),
        penalty=(np.arange(size) >= n_classes).astype(float),
        screen_set=np.arange(n_classes), screen_beta=np.zeros(n_classes),
        screen_is_active=np.ones(n_classes, bool),
        active_set_size=n_classes, active_set=np.arange(size),
        grad=gradient, eta=scores.ravel(), resid=residuals.ravel(), loss_full=glm.loss_full(),
        **settings,
    )  # fmt: skip


def skglm(task: Task, tol: float, solver: str) -> Solve:
    from skglm import datafits, penalties, solvers

    alpha = task.lambdas[0] / len(task.y)
    if task.penalty == "groups":
        starts = np.append(task.group_starts, task.X.shape[1]).astype(np.int32)
        members = np.arange(task.X.shape[1], dtype=np.int32)
        datafit = datafits.QuadraticGroup(starts, members)
        penalty = penalties.WeightedGroupL2(alpha, task.group_weights, starts, members)
    else:
        datafit = getattr(datafits, "Quadratic" if task.loss == "squared" else task.loss.title())()
        penalty = penalties.L1(alpha)
    method = getattr(solvers, solver)(tol=tol, max_iter=1000, fit_intercept=True)
    y = np.column_stack([task.y, np.ones_like(task.y)]) if task.loss == "cox" else task.y

    def solve() -> Fits:
        weights = method.solve(task.X, y, datafit, penalty)[0]
        return [(weights[:-1], weights[-1])]

    return solve


def glum(task: Task, tol: float) -> Solve:
    from glum import GeneralizedLinearRegressor

    alpha = task.lambdas[0] / len(task.y)
    family = {"squared": "normal", "logistic": "binomial"}.get(task.loss, task.loss)
    model = GeneralizedLinearRegressor(family=family, alpha=alpha, l1_ratio=1, gradient_tol=tol)
    return _estimator(model, task.X, (task.y + 1) / 2 if task.loss == "logistic" else task.y)


def celer(task: Task, tol: float) -> Solve:
    from celer import Lasso

    return _estimator(Lasso(task.lambdas[0] / len(task.y), tol=tol, max_iter=1000), task.X, task.y)


def scikit_learn(task: Task, tol: float) -> Solve:
    from sklearn.linear_model import Lasso, LogisticRegression

    if task.loss == "squared":
        lasso = Lasso(task.lambdas[0] / len(task.y), tol=tol, max_iter=10**5, copy_X=False)
        return _estimator(lasso, task.X, task.y)
    # This solver penalises the intercept; the scaling makes that negligible.
    logistic = LogisticRegression(
        C=1 / task.lambdas[0], l1_ratio=1, solver="liblinear", intercept_scaling=100,
        tol=tol, max_iter=1000, random_state=0,
    )  # fmt: skip
    return _estimator(logistic, task.X.tocsr(), task.y)


def liblinear(task: Task, tol: float, solver: int) -> Solve:
    from liblinear import liblinearutil

    cost = (0.5 if task.loss == "squared-hinge" else 1) / task.lambdas[0]
    intercept = task.penalty == "l1"
    problem = liblinearutil.problem(task.y, task.X.tocsr(), 1 if intercept else -1)
    flags = f"-q -s {solver} -c {cost!r} -e {tol}" + " -B 1 -R" * intercept

    def solve() -> Fits:
        model, n_columns = liblinearutil.train(problem, flags), task.X.shape[1]
        weights = np.ctypeslib.as_array(model.w, (n_columns + intercept,)) * model.get_labels()[0]
        return [(weights[:n_columns], weights[-1] if intercept else 0.0)]

    return solve


def _estimator(estimator: Any, X: Any, y: Any) -> Solve:
    return lambda: [(estimator.fit(X, y).coef_.ravel(), np.ravel(estimator.intercept_)[0])]


SOLVERS: dict[str, Callable[..., Solve]] = {
    "adelie": adelie,
    "skglm": skglm,
    "glum": glum,
    "celer": celer,
    "liblinear": liblinear,
    "scikit-learn": scikit_learn,
}


def load(job: dict[str, Any]) -> Task:
    """Read the matrix, and scale it or weight its groups as the objective asks."""
    saved = np.load(Path(job["matrix"]))
    y, variances = saved["labels"], saved["variances"]
    if job["loss"] in ("logistic", "hinge", "squared-hinge"):
        y = np.where(y == y.max(), 1.0, -1.0)
    X = sparse.csc_matrix(
        (saved["data"], saved["indices"], saved["indptr"]), shape=(len(y), len(variances))
    )
    task = Task(X, y, *(job[k] for k in ("loss", "penalty", "lambdas", "lambda_max", "threads")))
    if task.penalty == "l1":
        X.data /= np.repeat(np.sqrt(variances), np.diff(X.indptr))
    if task.penalty == "groups":
        starts = np.flatnonzero(np.diff(saved["ids"].astype(int) // job["group_width"], prepend=-1))
        weights = np.sqrt(np.add.reduceat(variances, starts))
        return replace(task, group_starts=starts, group_weights=weights)
    return task


def without_fold(task: Task, fold: int, folds: int) -> Task:
    """Return the task of the other rows, scaled over those, at their share of each λ."""
    kept = np.arange(len(task.y)) % folds != fold
    X, share = task.X[kept], kept.mean()
    variances = np.ravel(X.power(2).mean(axis=0)) - np.ravel(X.mean(axis=0)) ** 2
    X.data /= np.repeat(np.sqrt(variances.clip(1e-300)), np.diff(X.indptr))
    return replace(task, X=X, y=task.y[kept], lambdas=[share * each for each in task.lambdas])


def miniature(task: Task) -> Task:
    """Return a tiny task of the same types, on which to compile."""
    X = sparse.random(40, 6, 0.5, format="csc", random_state=0)
    y = np.resize([task.y.max(), task.y.min()], 40)
    small = replace(task, X=X, y=y, lambdas=[0.1], lambda_max=1.0)
    if task.penalty == "groups":
        return replace(small, group_starts=np.array([0, 3]), group_weights=np.ones(2))
    return small


def main() -> None:
    warnings.simplefilter("ignore")  # The objective says whether a peer converged.
    job = json.loads(sys.argv[1])
    machine = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    resource.setrlimit(resource.RLIMIT_AS, (machine * 4 // 5,) * 2)  # An error, and no crash.
    task, is_dense = load(job), job["settings"].pop("layout", None) == "dense"

    def prepare(task: Task, **changes: Any) -> Solve:
        task = replace(task, X=task.X.toarray(order="F")) if is_dense else task
        return SOLVERS[job["peer"]](task, **job["settings"] | changes)

    prepare(miniature(task), tol=1e-8)()
    folds = [prepare(without_fold(task, k, job["folds"])) for k in range(job["folds"])]
    solve = prepare(task)
    timer = signal.ITIMER_PROF if job["clock"] == "cpu_seconds" else signal.ITIMER_REAL
    signal.setitimer(timer, job["cap"])
    wall, cpu = time.perf_counter(), time.process_time()
    try:
        for solve_fold in folds:
            solve_fold()
        fits = solve()
    except MemoryError as error:
        print(json.dumps({"cpu_seconds": time.process_time() - cpu, "failure": str(error)}))
        return
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - cpu}
    signal.setitimer(timer, 0)
    objectives = [task.objective(lam, *fit) for lam, fit in zip(task.lambdas, fits, strict=True)]
    print(json.dumps(times | {"objectives": objectives}))


if __name__ == "__main__":
    main()
