"""Time `LassoCV()` beside scikit-learn's on a few hundred rows, in turn, and print that as JSON."""

import json
import time
import warnings
from statistics import median

import numpy as np
from sklearn import datasets, linear_model

import blitz_ooc.sklearn

_ROUNDS = 9


def main() -> None:
    warnings.simplefilter("ignore")  # scikit-learn's may stop short of its tolerance.
    cases = {"diabetes": datasets.load_diabetes(return_X_y=True)}
    for shape in ((300, 50), (200, 500), (400, 3000)):
        cases["generated, {} by {}".format(*shape)] = datasets.make_regression(
            *shape, noise=5, random_state=0
        )
    rows = []
    for name, data in cases.items():
        times = np.empty((1 + _ROUNDS, 2))  # The first round warms both up.
        for turn, side in np.ndindex(times.shape):
            start = time.perf_counter()
            (blitz_ooc.sklearn, linear_model)[side].LassoCV().fit(*data)
            times[turn, side] = time.perf_counter() - start
        ours, theirs = map(median, times[1:].T.tolist())
        rows.append(
            {"data": name, "seconds": ours, "theirs": theirs, "times theirs": ours / theirs}
        )
    print(json.dumps({"rows": rows}))


if __name__ == "__main__":
    main()
