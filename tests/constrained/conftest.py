import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """These products are small, and BLAS threads that wait for a busy core cost seconds."""
    with threadpool_limits(1):
        yield
