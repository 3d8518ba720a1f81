"""The guard that keeps the suite away from real buckets. Nothing here names a server."""

import subprocess
import sys

import pytest
import s3fs

from blitz_ooc import open_store
from tests.s3_guard import require_loopback

MOCK = {"AWS_ENDPOINT_URL": "http://127.0.0.1"}


def test_a_test_without_a_mock_fails():
    s3fs.S3FileSystem.clear_instance_cache()
    with pytest.raises(pytest.fail.Exception, match="no mock was started"):
        open_store("s3://bucket/store.zarr")


def test_a_child_process_has_no_endpoint_either():
    code = "import os; print(os.environ['AWS_ENDPOINT_URL'])"
    assert subprocess.check_output([sys.executable, "-c", code]) == b"no mock was started\n"


@pytest.mark.parametrize(
    ("options", "variables"),
    [
        ({}, {}),
        ({"endpoint_url": "elsewhere"}, MOCK),
        ({"client_kwargs": {"endpoint_url": "elsewhere"}}, MOCK),
        ({}, MOCK | {"AWS_ENDPOINT_URL_S3": "elsewhere"}),
    ],
)
def test_the_setting_that_would_win_is_the_one_checked(options, variables):
    require_loopback({}, MOCK)
    with pytest.raises(pytest.fail.Exception, match="needs a mock on loopback"):
        require_loopback(options, variables)
