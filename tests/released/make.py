"""Writes the pickles beside it, and what they predict. Only the first release may run it:

    mkdir ../release && git archive 2952f1a | tar -x -C ../release
    PYTHONPATH=../release python tests/released/make.py

`named.zarr` is that release's store of the table `a,y` with rows 1,0 / 2,0 / 3,1 / 4,1.

Pickles from later code would prove nothing, so a failing test is never a reason to run this.
"""

import importlib.util
import json
import pickle
from pathlib import Path

import numpy as np

import blitz_ooc
from blitz_ooc import sklearn

FOLDER = Path(__file__).parent


class PortablePickler(pickle.Pickler):
    """Spells NumPy's objects as calls of its public names. Its own pickles name private ones."""

    def reducer_override(self, value):
        if isinstance(value, np.ndarray):
            assert np.shape(value.tolist()) == value.shape
            return np.array, (value.tolist(), value.dtype.name)
        if isinstance(value, np.generic):
            return type(value), (value.item(),)
        return NotImplemented


def make():
    random = np.random.default_rng(0)
    X = random.normal(size=(40, 4)).round(2)
    y = X @ [2.0, -1.0, 0.0, 0.0] + 0.5 + random.normal(size=40)
    signs, classes, rows = np.sign(y), np.digitize(y, [-1, 1]), X[:6]
    squared = {"loss": "squared", "threads": 1}

    classifier = blitz_ooc.fit((X, classes), loss="logistic", lambda_ratio=0.1, threads=1).model
    fit = blitz_ooc.fit((X, y), lambda_ratio=0.1, **squared)
    path = blitz_ooc.fit_path((X, y), n_lambdas=2, **squared)
    cv = blitz_ooc.cross_validate((X, y), n_lambdas=2, folds=2, **squared)
    (run,) = blitz_ooc.compare((X, y), solvers=["blitz"], lambda_ratio=0.2, **squared)
    made = {  # Each object, and the models in it.
        "classifier": (classifier, [classifier]),
        "regression": (fit.model, [fit.model]),
        "FitResult": (fit, [fit.model]),
        "PathResult": (path, path.models),
        "CvResult": (cv, [cv.model, *cv.path.models]),
        "Run": (run, [run.model]),
    }
    for estimator, labels in [
        (sklearn.Lasso(alpha=0.1), y),
        (sklearn.ElasticNet(alpha=0.1), y),
        (sklearn.LassoCV(alphas=[0.5, 0.1], cv=2), y),
        (sklearn.LogisticRegression(), classes),
        (sklearn.LogisticRegressionCV(Cs=2, cv=2), signs),
    ]:
        made[type(estimator).__name__] = estimator.fit(X, labels), [estimator]

    lines = [f'"rows": {rows.tolist()}']
    for name, (value, models) in made.items():
        with open(FOLDER / f"{name}.pickle", "wb") as file:
            PortablePickler(file, protocol=4).dump(value)
        methods = ("predict", "decision_function", "predict_proba")
        if name not in ("classifier", "LogisticRegression", "LogisticRegressionCV"):
            methods = ("predict",)
        results = {each: [getattr(m, each)(rows).tolist() for m in models] for each in methods}
        lines.append(f'"{name}": {json.dumps(results)}')
    (FOLDER / "predictions.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    assert importlib.util.find_spec("blitz_ooc.api.storing"), "this is not the first release"
    make()
