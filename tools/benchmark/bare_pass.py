"""Time the least that a pass must do: read, decode and multiply every chunk of a store.

bare_pass.py STORE THREADS

It follows the format page and shares no code with the product. It checks no checksum.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numba
import numpy as np
import zarr
from numcodecs import blosc

_CHECKSUM_BYTES = 4


@numba.njit(nogil=True, fastmath=True)
def _multiply(indptr, start, indices, data, x, products):
    """Add to Aᵀx the part of the chunk that begins at non-zero `start`."""
    column = np.searchsorted(indptr, start, "right") - 1
    while column < len(products) and indptr[column] < start + len(data):
        total = 0.0
        first, stop = max(indptr[column] - start, 0), min(indptr[column + 1] - start, len(data))
        for k in range(np.uint64(first), np.uint64(stop)):
            total += data[k] * x[np.uint32(indices[k])]
        products[column] += total
        column += 1


def _chunks(shard: Path, count: int) -> list[memoryview]:
    content = memoryview(shard.read_bytes())
    index = np.frombuffer(content, "<u8", 2 * count).reshape(-1, 2).tolist()
    return [content[at : at + size - _CHECKSUM_BYTES] for at, size in index if at < len(content)]


def main() -> None:
    store, threads = Path(sys.argv[1]), int(sys.argv[2])
    (entry,) = zarr.open_group(store, mode="r").attrs["segments"]
    folder = store / entry["path"]
    group = zarr.open_group(folder, mode="r")
    indptr, x = group["indptr"][:], np.random.default_rng(0).normal(size=entry["n_rows"])
    (length,), (shard_length,) = group["data"].chunks, group["data"].shards
    dtypes = {name: group[name].dtype for name in ("indices", "data")}
    blosc.use_threads = False

    def scan(shards: range) -> np.ndarray:
        products = np.zeros(len(indptr) - 1)
        buffers = [np.zeros(length, dtype) for dtype in dtypes.values()]
        for shard in shards:
            files = (folder / name / "c" / str(shard) for name in dtypes)
            pairs = zip(*(_chunks(file, shard_length // length) for file in files), strict=True)
            for number, pair in enumerate(pairs):
                for encoded, buffer in zip(pair, buffers, strict=True):
                    blosc.decompress(encoded, buffer)
                _multiply(indptr, shard * shard_length + number * length, *buffers, x, products)
        return products

    scan(range(1))
    n_shards = -(-entry["nnz"] // shard_length)
    with ThreadPoolExecutor(threads) as pool:
        start = time.perf_counter()
        sum(pool.map(scan, [range(first, n_shards, threads) for first in range(threads)]))
        print(json.dumps({"seconds": time.perf_counter() - start}))


if __name__ == "__main__":
    main()
