"""Making rows for a store, and getting them back out."""

import re
from pathlib import Path

import numpy as np
import scipy.sparse

from blitz_ooc.store import open_store

FORMAT_PAGE = Path(__file__).parents[2] / "docs" / "reference" / "formats.md"


def random_rows(n_rows, n_columns=40, density=0.3, seed=0):
    """Return (X, y), with values that float32 holds exactly and three classes."""
    random = np.random.default_rng(seed)
    values = random.integers(-400, 400, (n_rows, n_columns)) / 8
    X = scipy.sparse.csr_array(values * (random.random(values.shape) < density))
    return X, random.integers(0, 3, n_rows).astype(float)


def stacked(*parts):
    """Return several (X, y) as one dense matrix, as wide as the widest, and its labels."""
    width = max(X.shape[1] for X, _ in parts)
    blocks = [np.pad(X.toarray(), ((0, 0), (0, width - X.shape[1]))) for X, _ in parts]
    return np.vstack(blocks), np.concatenate([y for _, y in parts])


def scanned(store, threads=1):
    """Return the dense matrix of non-empty columns, the labels and the ids."""
    with open_store(store) as opened:
        n_rows = opened.shape.n_rows
        columns, ids = [np.empty((n_rows, 0), opened.shape.value_dtype)], []
        for block, _ in opened.scan(lambda block: None, threads):
            arrays = block.data, block.indices, block.indptr
            part = scipy.sparse.csc_array(arrays, (n_rows, len(block.ids)))
            assert part.has_canonical_format and np.diff(block.indptr).all() and block.data.all()
            columns.append(part.toarray())
            ids += block.ids.tolist()
        assert ids == sorted(set(ids)) and len(ids) == opened.shape.n_columns
        return np.hstack(columns), opened.labels(), ids


def holds(store, *parts, threads=1):
    """Return whether the store has exactly the rows of these (X, y), in order."""
    X, y = stacked(*parts)
    matrix, labels, ids = scanned(store, threads)
    filled = np.flatnonzero(X.any(axis=0))
    return (
        ids == filled.tolist()
        and np.array_equal(matrix, X[:, filled])
        and np.array_equal(labels, y)
    )


def format_page_code():
    code = re.findall(r"```python\n(.*?)```", FORMAT_PAGE.read_text(), re.DOTALL)
    exec("\n".join(code), names := {})
    return names


def read_by_the_format_page(path):
    """Return what the code on the format page makes of a store, with X dense."""
    X, labels, ids = format_page_code()["read_store"](str(path))
    return X.toarray(), labels, ids.tolist()


def files_of(folder):
    """Return the content of each file below `folder`, by its relative path."""
    paths = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {str(path.relative_to(folder)): path.read_bytes() for path in paths}


def leftovers(path):
    """Return what lies in and beside a store, alone in its folder, that it does not name."""
    with open_store(path) as store:
        generation, segments = store.manifest.generation, store.manifest.segments
    named = {path / name for name in ("", "zarr.json", generation, f"{generation}/zarr.json")}
    named |= {path / segment.path for segment in segments}
    return {*path.parent.iterdir(), *path.iterdir(), *(path / generation).iterdir()} - named
