"""The suites for raw tables with categories: from file to model, and the cost of converting one."""

import json
import lzma
import random
import signal
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import median

from tools.benchmark.contest import alternately
from tools.benchmark.peers import Settings
from tools.benchmark.processes import BenchmarkError, Run, evict, run, say
from tools.benchmark.tables import Row, figure, megabytes
from tools.benchmark.workspace import HERE, Workspace

_ROUNDS = 3
_TOL, _MEM = 1e-4, "1GB"
# Multiples of --rows: by default 500,000, 100,000 and 2 million.
_TRAINING, _HELD_OUT, _CONVERTED = 10, 2, 40


@dataclass(frozen=True)
class Pipeline:
    """A peer's way from a table to a model: steps of peer_table.py, and one that scores it."""

    peer: str
    title: str
    steps: Sequence[str]
    scorer: str
    settings: Settings


_liblinear = partial(Pipeline, "liblinear", "pandas, LIBLINEAR", ["liblinear"], "score_named")
_glum = partial(Pipeline, "glum", "glum", ["glum"], "score_named")
_vw = partial(Pipeline, "vw", "Vowpal Wabbit", ["vw_text", "vw"], "score_vw")


@dataclass(frozen=True)
class Layout:
    """What a peer is told of a table. We are told only its label, and whether it has a header."""

    separator: str
    has_header: bool
    columns: Sequence[str]
    label: str
    positive: str
    numbers: Sequence[str] = ()

    @property
    def flags(self) -> list[str]:
        """The flags of `convert`."""
        return ["--label-column", self.label, *["--no-header"] * (not self.has_header)]


@dataclass(frozen=True)
class RawTable:
    """A logistic problem. `files` gives its training rows and its held-out rows."""

    files: Callable[[Workspace], tuple[Path, Path]]
    layout: Layout
    lambda_ratio: float
    pipelines: Sequence[Pipeline]


@dataclass(frozen=True)
class Attempt:
    """The processes from a table to a model. If they made none, `failure` says why."""

    runs: Sequence[Run]
    failure: str | None = None

    @property
    def seconds(self) -> float:
        """The time of all its processes."""
        return sum(each.seconds for each in self.runs)


def _words(space: Workspace) -> tuple[Path, Path]:
    start = _CONVERTED * space.rows
    return (
        space.words(0, _TRAINING * space.rows, "tsv"),
        space.words(start, start + _HELD_OUT * space.rows, "tsv"),
    )


def _bank(space: Workspace) -> tuple[Path, Path]:
    def split(folder: Path) -> None:
        with lzma.open(space.in_shared("data", "tables", "bank.csv.xz")) as file:
            header, *lines = file
        random.Random(0).shuffle(lines)  # They are in order of time, which hurts an online learner.
        fifth = len(lines) // 5
        folder.mkdir()
        (folder / "training.csv").write_bytes(b"".join((header, *lines[fifth:])))
        (folder / "held-out.csv").write_bytes(b"".join((header, *lines[:fifth])))

    folder = space.made("bank", split)
    return folder / "training.csv", folder / "held-out.csv"


WORDS = Layout("\t", False, [str(number) for number in range(1, 34)], "1", "1")
_BANK_COLUMNS = (
    "age", "job", "marital", "education", "default", "housing", "loan", "contact", "month",
    "day_of_week", "duration", "campaign", "pdays", "previous", "poutcome", "emp.var.rate",
    "cons.price.idx", "cons.conf.idx", "euribor3m", "nr.employed", "y",
)  # fmt: skip
_BANK_NUMBERS = ("age", *_BANK_COLUMNS[10:14], *_BANK_COLUMNS[15:20])
_BANK = Layout(";", True, _BANK_COLUMNS, "y", "yes", _BANK_NUMBERS)

# The settings were searched for at the default size. A tolerance is the loosest tried that comes
# within _TOL of the optimum. Vowpal Wabbit's flags were chosen on the held-out rows themselves,
# which flatters it a little.
TABLES = {
    "words": RawTable(
        _words,
        WORDS,
        0.03,  # 6,500 weights. At 0.02 there are 89,000, most of them on levels of a few rows.
        [
            _liblinear({"tol": 1e-3}),  # Its excess is 5e-5, and 2e-4 at 3e-3.
            # glum asks for a dense Hessian of all 2.6 million levels. So it also runs as its users
            # would, on the common ones alone, which cannot reach the optimum. With a count of 1,000
            # the log loss is worse; with 100 it had taken 10 GB and not ended after a minute.
            _glum({"tol": 1e-2}),
            _glum({"tol": 1e-2, "min_count": 300}),
            # Held-out log loss and weights, at 22 bits. 24 bits gain 0.0005 for three times the
            # memory, and 20 lose 0.002. A second pass doubles the time of training.
            #   -l 0.2, 0.5, 1, 2                        0.203, 0.193, 0.195, 0.207   1.9 million
            #   --ftrl --l1 1, alpha 0.1, 0.3, 0.5, 1    0.200, 0.1916, 0.1924, 0.203   about 75,000
            #   --ftrl, alpha 0.3, --l1 0, 3             0.189, 0.197   1.9 million, 14,000
            #   --ftrl, alpha 0.5, --l1 5                0.199   7,000
            #   --ftrl, alpha 0.3, --l1 3 --passes 2     0.190   38,000
            _vw({"flags": "-b 22 --ftrl --ftrl_alpha 0.3 --ftrl_beta 1 --l1 1"}),
        ],
    ),
    "bank": RawTable(
        _bank,
        _BANK,
        0.01,
        [
            _liblinear({"tol": 1e-4}),  # At 1e-3 its excess is 1.3e-4.
            _glum({"tol": 1e-3}),  # At 1e-2 its excess is 1.7e-4.
            # Held-out log loss after 1, 5 and 20 passes. FTRL does not scale the numbers.
            #   --coin    0.214, 0.213, 0.2110        -l 2    0.222, 0.214, 0.2113
            #   -l 0.5    0.252, 0.229, 0.216         -l 5    0.215, 0.213, 0.213
            _vw({"flags": "-b 18 --coin --passes 20"}),
        ],
    ),
}


def file_to_model(table: RawTable, space: Workspace) -> Iterator[Row]:
    """Time us and each peer in turn, from the table on the disk, then score every model."""
    training, held_out = table.files(space)
    pipelines = [each for each in table.pipelines if each.peer in space.peers]
    if pipelines:
        space.python("tables")
    if space.prepare:
        return
    with space.temporary() as folder:
        model = folder / "model.json"
        train = partial(space.warm, partial(_convert_and_fit, space, table, training, model))
        ours = [train()]
        report = ours[0].runs[-1].report
        common = vars(table.layout) | {"training": str(training), "held_out": str(held_out)}
        common |= {"lambda_": report["lambda"]}
        entries: list[tuple[Pipeline, Row, list[Attempt]]] = []
        for number, pipeline in enumerate(pipelines):
            (own := folder / str(number)).mkdir()
            job = common | {"settings": pipeline.settings, "folder": str(own)}
            entries.append((pipeline, job, []))
        for lap in range(_ROUNDS):
            if lap:
                ours.append(train())
            for pipeline, job, attempts in entries:
                if not any(each.failure for each in attempts):
                    attempts.append(_attempt(space, pipeline, job))
        row = partial(_row, median(each.seconds for each in ours), report["objective"])
        scores = report | space.blitz("evaluate", model, held_out, "--mem", _MEM).report
        settings = {"mem": _MEM, "lambda ratio": table.lambda_ratio, "tol": _TOL}
        yield row("blitz-ooc", settings, ours, scores)
        for pipeline, job, attempts in entries:
            scores = {} if attempts[-1].failure else _step(space, pipeline.scorer, job).report
            yield row(pipeline.title, pipeline.settings, attempts, scores)


def _convert_and_fit(space: Workspace, table: RawTable, training: Path, model: Path) -> Attempt:
    say(f"blitz-ooc on {training.name}")
    evict(training)
    with space.temporary() as folder:
        store = folder / "store.zarr"
        conversion = space.blitz("convert", training, store, *table.layout.flags, "--mem", _MEM)
        flags = ("--loss", "logistic", "--lambda-ratio", table.lambda_ratio, "--tol", _TOL)
        fit = space.blitz("fit", store, *flags, "--mem", _MEM, "-o", model)
    if fit.status:
        raise BenchmarkError(f"no certified optimum to compare with: {fit.output[:400]}")
    return Attempt([conversion, fit])


def _attempt(space: Workspace, pipeline: Pipeline, job: Row) -> Attempt:
    """Run a peer's steps. They share the cap."""
    say(f"{pipeline.title} on {Path(job['training']).name}")
    evict(Path(job["training"]))
    runs, left = [], space.cap
    for step in pipeline.steps:
        runs.append(result := _step(space, step, job, left))
        left -= result.seconds
        if left <= 0:
            return Attempt(runs, "out of time")
        if result.status:
            return Attempt(runs, "killed before the cap, as happens when memory runs out")
        if "out_of_memory" in result.report:
            return Attempt(runs, f"out of memory: {result.report['out_of_memory']}")
    return Attempt(runs)


def _step(space: Workspace, step: str, job: Row, cap: float | None = None) -> Run:
    return run(
        (space.python("tables"), HERE / "peer_table.py", step, json.dumps(job)),
        allowed=(0, -signal.SIGKILL) if cap else (0,),
        variables={f"{pool}_NUM_THREADS": str(space.threads) for pool in ("OMP", "OPENBLAS")},
        kill_after=cap,
    )


def _row(
    our_seconds: float,
    our_objective: float,
    title: str,
    settings: Mapping[str, object],
    attempts: Sequence[Attempt],
    scores: Row,
) -> Row:
    """Only the last attempt can have failed. If it did, its time and its peak are bounds."""
    failure = attempts[-1].failure
    attempts = attempts[-1:] if failure else attempts
    seconds = median(each.seconds for each in attempts)
    steps = list(zip(*(each.runs for each in attempts), strict=True))
    peak = megabytes(max(result.peak_rss for step in steps for result in step))
    objective, log_loss = scores.get("objective"), scores.get("log_loss")
    note = ", ".join(f"{key} {value}" for key, value in settings.items())
    return {
        "solver": title,
        "seconds": figure(seconds, not failure),
        "of which converting": median(r.seconds for r in steps[0]) if len(steps) > 1 else None,
        "times ours": figure(seconds / our_seconds, not failure),
        "peak MB": figure(peak, not failure),
        "held-out log loss": log_loss and f"{log_loss:.5f}",
        "weights": scores.get("n_nonzero"),
        "objective": objective and f"{objective:.8g}",
        "excess over ours": objective and f"{objective / our_objective - 1:.0e}",
        "settings": f"{note}; {failure}" if failure else note,
    }


def table_beside_libsvm(space: Workspace) -> Iterator[Row]:
    """Time `convert` of the same rows in both forms, in alternating order, from the disk."""
    rows = _CONVERTED * space.rows
    inputs = {
        "LIBSVM text": (space.words(0, rows, "svm"), []),
        "table": (space.words(0, rows, "tsv"), WORDS.flags),
    }
    if space.prepare:
        return
    features: dict[str, int] = {}

    def once(form: str) -> Run:
        text, flags = inputs[form]
        say(f"convert {text.name}")
        evict(text)
        with space.temporary() as folder:
            store = folder / "store.zarr"
            result = space.blitz("convert", text, store, *flags, "--mem", "512MB")
            if form not in features:
                features[form] = space.blitz("info", store).report["n_features"]
        return result

    runs = alternately(space, {form: partial(once, form) for form in inputs}, _ROUNDS)
    medians = {form: median(each.seconds for each in own) for form, own in runs.items()}
    for form, own in runs.items():
        yield {
            "input": form,
            "seconds": medians[form],
            "least": min(each.seconds for each in own),
            "most": max(each.seconds for each in own),
            "times LIBSVM's": medians[form] / medians["LIBSVM text"],
            "peak MB": megabytes(max(each.peak_rss for each in own)),
            "features": features[form],
        }
