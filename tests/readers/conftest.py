import pyarrow as pa
import pytest
from pyarrow import parquet


@pytest.fixture
def write(tmp_path):
    """Return a function that writes text or bytes to a file, and returns its path."""

    def written(content, name="data.svm"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written


@pytest.fixture
def save(tmp_path):
    """Return a function that writes columns as Parquet, and returns the file's path."""

    def saved(columns, name="data.parquet", **keywords):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        parquet.write_table(pa.table(columns), path, **keywords)
        return path

    return saved
