"""Save a store's columns as the arrays that peers load, so that all solve the very same numbers.

peer_matrix.py STORE MATRIX.npz
"""

import sys

import numpy as np

import blitz_ooc
from blitz_ooc.rows.resident import ResidentRows


def save(location: str, output: str) -> None:
    parts = []
    with blitz_ooc.open_store(location) as store:
        rows, labels = ResidentRows(store.shape.n_rows), store.labels()
        for block, _ in store.scan(lambda _: None, 1):
            variances = (statistics := rows.statistics(block)).centred_squares / rows.n_rows
            (starts, indices, data), counts = block.as_sparse().entries, block.counts()
            varies, span = variances > (1e-12 * statistics.means) ** 2, slice(starts[0], starts[-1])
            kept = varies.repeat(counts)
            columns = block.ids[varies], variances[varies], counts[varies]
            parts.append((*columns, indices[span][kept].astype(np.int32), data[span][kept]))
    ids, variances, counts, indices, data = map(np.concatenate, zip(*parts, strict=True))
    if len(data) >= 2**31:
        sys.exit("the peers index their non-zeros in 32 bits, and there are too many")
    with open(output, "wb") as file:
        np.savez(
            file, labels=labels, ids=ids, variances=variances, data=data.astype(np.float64),
            indices=indices, indptr=np.append(0, counts.cumsum()).astype(np.int32),
        )  # fmt: skip


if __name__ == "__main__":
    save(*sys.argv[1:])
