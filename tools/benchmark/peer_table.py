"""One step by one peer on a raw table. It runs in the peers' environment, with nothing of ours.

peer_table.py STEP JOB

The job is JSON. Each step is a process of its own, so that it can be measured from outside and
scoring adds nothing to the peak of training. One that cannot get its memory says so, as JSON.
"""

import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Report = dict[str, Any]
_BLOCK_BYTES = 16 << 20  # On `words`, 1 MB takes a fifth more memory to join the dictionaries.


@dataclass(frozen=True)
class Job:
    """A table and a model of it. Every column but the label and the `numbers` is a category.

    No cell is missing, and no level holds a space, a colon or a bar.
    """

    training: str
    held_out: str
    separator: str
    has_header: bool
    columns: list[str]
    label: str
    positive: str
    numbers: list[str]
    lambda_: float
    settings: dict[str, Any]
    folder: str

    @property
    def categories(self) -> list[str]:
        return [name for name in self.columns if name not in (self.label, *self.numbers)]

    def file(self, name: str) -> Path:
        return Path(self.folder, name)

    def csv_options(self, category_type: Any, block_bytes: int) -> tuple[Any, Any, Any]:
        import pyarrow as pa
        from pyarrow import csv

        types = dict.fromkeys(self.columns, category_type) | dict.fromkeys(
            self.numbers, pa.float64()
        )
        names = None if self.has_header else self.columns
        return (
            csv.ReadOptions(column_names=names, block_size=block_bytes),
            csv.ParseOptions(delimiter=self.separator),
            csv.ConvertOptions(column_types=types),
        )


def read_frame(job: Job, path: str) -> tuple[Any, Any]:
    """Return a pandas frame of numbers and categoricals, and whether each row is positive.

    On `words`, this takes 2.7 s where `pandas.read_csv(engine="pyarrow")` takes 5.0, since that
    makes strings first.
    """
    import pyarrow as pa
    from pyarrow import csv

    options = job.csv_options(pa.dictionary(pa.int32(), pa.string()), _BLOCK_BYTES)
    frame = csv.read_csv(path, *options).to_pandas(self_destruct=True)
    pa.default_memory_pool().release_unused()
    is_positive = (frame.pop(job.label) == job.positive).to_numpy()
    return frame[job.numbers + job.categories], is_positive


def liblinear(job: Job) -> Report:
    import numpy as np
    from scipy import sparse
    from sklearn.linear_model import LogisticRegression
    from sklearn.preprocessing import OneHotEncoder, StandardScaler

    frame, y = read_frame(job, job.training)
    # On `words`, the encoder takes 5 s over the codes and 22 s over the categoricals themselves.
    X = OneHotEncoder().fit_transform(np.column_stack([frame[c].cat.codes for c in job.categories]))
    means = np.zeros(len(job.numbers) + X.shape[1])
    if job.numbers:  # Centring them leaves the optimum as it is, and shortens the descent.
        numbers = frame[job.numbers].to_numpy()
        means[: len(job.numbers)] = numbers.mean(axis=0)
        X = sparse.hstack((numbers - numbers.mean(axis=0), X), format="csr")
    scaler = StandardScaler(with_mean=False, copy=False)
    # This solver penalises the intercept; the scaling makes that negligible.
    model = LogisticRegression(
        C=1 / job.lambda_, l1_ratio=1, solver="liblinear", intercept_scaling=100,
        tol=job.settings["tol"], max_iter=1000, random_state=0,
    ).fit(scaler.fit_transform(X), y)  # fmt: skip
    weights = model.coef_[0] / scaler.scale_
    return _save(job, frame, weights, model.intercept_[0] - weights @ means)


def glum(job: Job) -> Report:
    """A level with fewer rows than the setting `min_count` gets no weight."""
    import numpy as np
    from glum import GeneralizedLinearRegressor

    frame, y = read_frame(job, job.training)
    if least := job.settings.get("min_count"):
        for name in job.categories:
            column = frame[name].cat
            frame[name] = column.set_categories(
                column.categories[np.bincount(column.codes) >= least]
            )
        frame = frame.dropna(axis="columns", how="all")
    model = GeneralizedLinearRegressor(
        family="binomial", alpha=job.lambda_ / len(y), l1_ratio=1, scale_predictors=True,
        gradient_tol=job.settings["tol"], cat_missing_method="zero",
    ).fit(frame, y)  # fmt: skip
    return _save(job, frame, model.coef_, model.intercept_)


def _save(job: Job, frame: Any, weights: Any, intercept: float) -> Report:
    """Write the weights by name. They come in the order of the frame's columns and levels."""
    named, start = {}, 0
    for name in frame:
        if name in job.numbers:
            named[name] = float(weights[start])
            start += 1
            continue
        levels = frame[name].cat.categories
        own = weights[start : start + len(levels)]
        named[name] = dict(zip(levels[own != 0], own[own != 0].tolist(), strict=True))
        start += len(levels)
    job.file("model.json").write_text(json.dumps({"intercept": float(intercept), "weights": named}))
    return {}


def score_named(job: Job) -> Report:
    """Score a model that `_save` wrote, from the raw files."""
    model = json.loads(job.file("model.json").read_text())
    losses, sizes = _losses_and_sizes(job, model, job.training)
    return {
        "objective": float(losses.sum() + job.lambda_ * sum(sizes)),
        "n_nonzero": sum(1 for size in sizes if size),
        "log_loss": float(_losses_and_sizes(job, model, job.held_out)[0].mean()),
    }


def _losses_and_sizes(job: Job, model: Report, path: str) -> tuple[Any, list[float]]:
    """Return each row's loss, and σ·|w| for each weight."""
    import numpy as np

    frame, y = read_frame(job, path)
    scores, sizes = np.full(len(y), model["intercept"]), []
    for name, weights in model["weights"].items():
        if name in job.numbers:
            scores += weights * frame[name].to_numpy()
            sizes.append(abs(weights) * frame[name].std(ddof=0))
            continue
        codes = frame[name].cat.set_categories(list(weights)).cat.codes.to_numpy()
        values = np.array([*weights.values(), 0.0])  # Any other level has the code -1.
        scores += values[codes]
        shares = np.bincount(codes[codes >= 0], minlength=len(weights)) / len(y)
        sizes.extend(np.abs(values[:-1]) * np.sqrt(shares * (1 - shares)))
    return np.logaddexp(0, np.where(y, -scores, scores)), sizes


def vw_text(job: Job) -> Report:
    _write_vw_text(job, job.training, job.file("training.vw"))
    return {}


def _write_vw_text(job: Job, table: str, output: Path) -> None:
    """Stream a table into Vowpal Wabbit's format, with a namespace for each category."""
    import pyarrow as pa
    from pyarrow import compute, csv

    with output.open("wb") as file:
        for batch in csv.open_csv(table, *job.csv_options(pa.string(), 1 << 20)):
            parts = [compute.if_else(compute.equal(batch[job.label], job.positive), "1", "-1")]
            for name in job.numbers:
                parts += [f" |{name} x:", batch[name].cast(pa.string())]
            for name in job.categories:
                parts += [f" |{name} ", batch[name]]
            lines = compute.binary_join_element_wise(*parts, "\n", "")
            file.write(lines.buffers()[2][: compute.sum(compute.binary_length(lines)).as_py()])


def vw(job: Job) -> Report:
    flags = job.settings["flags"].split()
    if "--passes" in flags:
        flags += ["--cache_file", job.file("cache"), "--kill_cache", "--holdout_off"]
    _run_vw(
        "-d", job.file("training.vw"), "-f", job.file("model.vw"), "--predict_only_model", *flags
    )
    return {}


def score_vw(job: Job) -> Report:
    import numpy as np

    text, scores, weights = map(job.file, ("held-out.vw", "scores", "weights"))
    _write_vw_text(job, job.held_out, text)
    _run_vw(
        "-d", text, "-i", job.file("model.vw"), "--testonly", "--predictions", scores,
        "--readable_model", weights, "--predict_only_model",
    )  # fmt: skip
    margins = np.loadtxt(scores) * np.loadtxt(text, usecols=0)
    with weights.open() as lines:  # After a header, each is `index:weight`. One is the intercept.
        n_nonzero = sum(line[0].isdigit() for line in lines) - 1
    return {"n_nonzero": n_nonzero, "log_loss": float(np.logaddexp(0, -margins).mean())}


def _run_vw(*words: object) -> None:
    """Run its own driver, as `python -m vowpalwabbit` does: no row passes through Python."""
    from vowpalwabbit import Workspace

    Workspace(arg_list=[*map(str, words), "--loss_function", "logistic", "--quiet"]).finish()


STEPS: dict[str, Callable[[Job], Report]] = {
    step.__name__: step for step in (liblinear, glum, score_named, vw_text, vw, score_vw)
}


def main() -> None:
    warnings.simplefilter("ignore")  # The objective says whether a peer converged.
    try:
        report = STEPS[sys.argv[1]](Job(**json.loads(sys.argv[2])))
    except MemoryError as error:
        report = {"out_of_memory": str(error)}
    print(json.dumps(report))


if __name__ == "__main__":
    main()
