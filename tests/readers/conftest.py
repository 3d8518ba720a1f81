import pytest


@pytest.fixture
def write(tmp_path):
    """Return a function that writes text or bytes to a file, and returns its path."""

    def written(content, name="data.svm"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return written
