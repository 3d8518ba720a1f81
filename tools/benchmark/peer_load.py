"""Read LIBSVM text as scikit-learn's users do, time that, and save the columns for the peers.

peer_load.py TEXT [MATRIX.npz]
"""

import json
import sys
import time

import numpy as np
from sklearn.datasets import load_svmlight_file
from sklearn.utils.sparsefuncs import mean_variance_axis


def main() -> None:
    start = time.perf_counter()
    X, labels = load_svmlight_file(sys.argv[1], zero_based=True)
    X = X.tocsc()
    print(json.dumps({"seconds": time.perf_counter() - start}))
    for output in sys.argv[2:]:
        variances = mean_variance_axis(X, axis=0)[1]
        ids = np.flatnonzero(variances > 0)
        X = X[:, ids]
        with open(output, "wb") as file:
            np.savez(
                file, labels=labels, ids=ids, variances=variances[ids], data=X.data,
                indices=X.indices.astype(np.int32), indptr=X.indptr.astype(np.int32),
            )  # fmt: skip


if __name__ == "__main__":
    main()
