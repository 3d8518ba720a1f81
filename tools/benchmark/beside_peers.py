"""The suites that run blitz-ooc beside other solvers."""

import json
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median

from tools.benchmark.peers import GROUP_WIDTH, Outcome, Target, race, search
from tools.benchmark.processes import BenchmarkError, Run, evict, files_of, run, say
from tools.benchmark.tables import Row, figure, megabytes
from tools.benchmark.workspace import DENSE, DOCUMENTS, FULL_ROWS, HERE, RELEASE, Workspace

_HASHED_IDS = 2**22
_FOLDS = 5
_PUBLISHED = ("reviews", "ratings", DENSE)
_DENSE_SHARE = 0.25  # Of the cells. With more non-zeros, peers are tried on a dense array too.


@dataclass(frozen=True)
class Problem:
    """A data set and an objective. `flags` are those that set λ and the form of the penalty."""

    data: str
    loss: str
    flags: str
    tol: float = 1e-6
    mem: str = "512MB"
    penalty: str = "l1"
    command: str = "fit"
    beside_release: bool = False
    is_dense: bool = False

    def words(self, space: Workspace, tol: float | None = None) -> list[object]:
        """Return the flags of our command."""
        words: list[object] = ["--tol", tol or self.tol, "--loss", self.loss, *self.flags.split()]
        if self.penalty == "groups":
            words += ["--groups", space.made("groups.txt", _write_groups)]
        return [*words, "--mem", self.mem]

    def target(self, space: Workspace) -> Target:
        """Return the reference optimum or, if there is none, ours certified to a tenth of `tol`."""
        name = "".join((self.data, "-", self.loss, "-", self.penalty, *self.flags.split()))
        optima = self._published(space) or space.remembered(
            f"optima/{name}", lambda: self._solve_closely(space)
        )
        lambdas, objectives = ([fit[key] for fit in optima] for key in ("lambda", "objective"))
        floor = _saturated(space, self.data) if self.loss == "cox" else 0.0
        return Target(
            name, self.data, self.loss, self.penalty, lambdas, optima[0]["lambda_max"],
            objectives, self.tol, floor, _FOLDS * (self.command == "cv"), self.is_dense,
            is_unknown=self.data not in _PUBLISHED,
        )  # fmt: skip

    def _published(self, space: Workspace) -> list[Row]:
        if space.rows != FULL_ROWS or self.penalty != "l1" or self.data not in _PUBLISHED:
            return []
        optima = json.loads(space.in_shared("data", "optima.json").read_text())
        return [
            case | {"lambda": case["lambda_max"] * float(self.flags.split()[-1])}
            for case in optima["large"] + optima["dense"]
            if case["data"] == self.data and case["flags"].endswith(f"{self.loss} {self.flags}")
        ]

    def _solve_closely(self, space: Workspace) -> list[Row]:
        words = self.words(space, self.tol / 10)
        result = space.train(self.command, space.store(self.data), *words)
        if result.status:
            raise BenchmarkError(f"no certified optimum to compare with: {result.output[:400]}")
        return _reports(result)


_L2 = "--l1-ratio 0 --lambda 1 --no-standardize --no-intercept"
REVIEWS = Problem("reviews", "logistic", "--lambda-ratio 0.05", beside_release=True)
RATINGS = Problem("ratings", "squared", "--lambda-ratio 0.05", beside_release=True)
FITS = {
    "reviews-0.05": REVIEWS,
    "ratings-0.05": RATINGS,
    "reviews-0.2": Problem("reviews", "logistic", "--lambda-ratio 0.2"),
    "reviews-0.01": Problem("reviews", "logistic", "--lambda-ratio 0.01", 1e-4, "1GB"),
    "dense": Problem(DENSE, "logistic", "--lambda-ratio 0.01", is_dense=True),
}
PATH = Problem("reviews", "logistic", "--min-ratio 0.05", 1e-4, "1GB", command="path")
PATHS = {"path": PATH, "cv": replace(PATH, command="cv")}
SVMS = {
    f"{data}-{loss}": Problem(data, loss, _L2, 1e-4, penalty="l2")
    for data in ("reviews", "a9a")
    for loss in ("hinge", "squared-hinge")
}
GROUPS = {
    f"{data}-0.1": Problem(data, loss, "--lambda-ratio 0.1", penalty="groups")
    for data, loss in (("reviews", "logistic"), ("ratings", "squared"))
}
FAMILIES = {
    loss: Problem("ratings", loss, "--lambda-ratio 0.1", mem="1GB")
    for loss in ("poisson", "multinomial", "cox")
}


def any_data(space: Workspace) -> Iterator[Row]:
    """Race on the user's data, or else on generated documents, with the loss that suits it."""
    data = DOCUMENTS if space.data is None else space.own_data
    facts = space.blitz("info", space.store(data)).report
    labels, rows, columns = facts["labels"] or {}, facts["n_rows"], facts["n_features"]
    are_texts = any(not label.lstrip("-")[:1].isdigit() for label in labels)
    loss = "logistic" if len(labels) == 2 else "multinomial" if are_texts else "squared"
    say(f"{rows:,} rows, {columns:,} features, {facts['nnz']:,} non-zeros; {loss} loss")
    say("blitz-ooc is timed from its start, on the disk; a peer only while it solves, in memory")
    is_dense = facts["nnz"] > _DENSE_SHARE * rows * columns
    problem = Problem(data, loss, REVIEWS.flags, mem=space.mem, is_dense=is_dense)
    return beside_peers(problem, space)


def beside_peers(problem: Problem, space: Workspace) -> Iterator[Row]:
    """Time our whole process and each peer's solve alone, in turn."""
    target = problem.target(space)
    trials = search(space, target)
    trees: dict[str, Path | None] = {"blitz-ooc": None}
    trees |= {RELEASE: space.extracted(RELEASE)} if problem.beside_release else {}
    stores = {name: space.store(problem.data, tree=tree) for name, tree in trees.items()}
    if space.prepare:
        return
    runs: dict[str, list[Run]] = {name: [] for name in trees}

    def our_turn() -> None:
        for name, tree in trees.items():
            once = partial(space.cold, problem.command, stores[name], *problem.words(space))
            runs[name].append(space.warm(partial(once, tree=tree)))

    outcomes = list(race(space, target, trials, our_turn))
    outcomes[:0] = (_outcome(name, own, target, problem.mem) for name, own in runs.items())
    for outcome in outcomes:
        seconds, ours = outcome.seconds, outcomes[0].seconds or math.nan
        yield {
            "solver": outcome.peer,
            "seconds": seconds and figure(seconds, outcome.arrived),
            "times ours": seconds and figure(seconds / ours, outcome.arrived),
            "peak MB": megabytes(outcome.peak_rss),
            "passes": runs[outcome.peer][0].report["passes"] if outcome.peer in runs else None,
            "settings; excess over the optimum": outcome.note,
        }


def _outcome(name: str, runs: list[Run], target: Target, mem: str) -> Outcome:
    reports = _reports(runs[0])
    excess = target.suboptimality([report["objective"] for report in reports])
    gap = max(report["relative_gap"] for report in reports)
    return Outcome(
        name, not any(each.status for each in runs) and excess <= target.tol,
        median(each.seconds for each in runs), max(each.peak_rss for each in runs),
        f"mem {mem}, gap {gap:.0e}; {excess:.0e}",
    )  # fmt: skip


def conversion(space: Workspace) -> Iterator[Row]:
    """Time `convert` as a process, and scikit-learn's loading alone, both from the disk."""
    text = space.text("reviews")
    space.python("skglm")
    if space.prepare:
        return
    with space.temporary() as folder:
        store = folder / "store.zarr"

        def once() -> Run:
            evict(text)
            return space.blitz("convert", text, store, "--mem", "512MB", "--overwrite")

        ours = space.typical(once)
        size = sum(file.stat().st_size for file in files_of(store))
        non_zeros = space.blitz("info", store).report["nnz"]
    evict(text)
    theirs = run((space.python("skglm"), HERE / "peer_load.py", text))
    yield {
        "seconds": ours.seconds,
        "peak MB": megabytes(ours.peak_rss),
        "bytes a non-zero": size / non_zeros,
        "scikit-learn seconds": theirs.report["seconds"],
        "scikit-learn peak MB": megabytes(theirs.peak_rss),
        "times ours": theirs.report["seconds"] / ours.seconds,
    }


def _reports(result: Run) -> list[Row]:
    reports: list[Row] = result.report.get("path", [result.report])
    return reports


def _saturated(space: Workspace, data: str) -> float:
    """Return the least Cox loss of any scores, when every row is an event."""

    def compute() -> float:
        with space.text(data).open("rb") as lines:
            ties = Counter(float(line.split(maxsplit=1)[0]) for line in lines)
        return sum(count * math.log(count) for count in ties.values())

    return float(space.remembered(f"optima/{data}-saturated", compute))


def _write_groups(path: Path) -> None:
    with path.open("w") as file:
        file.writelines(f"{j} {j // GROUP_WIDTH}\n" for j in range(1, _HASHED_IDS + 1))
