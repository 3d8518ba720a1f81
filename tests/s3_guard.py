"""No test may reach any S3 server but a mock on loopback, or anyone's credentials."""

import os
from urllib.parse import urlsplit

import fsspec
import pytest
import s3fs

_SETTINGS = {
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_DEFAULT_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_CONFIG_FILE": os.devnull,
    "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    "AWS_ENDPOINT_URL": "no mock was started",  # Not a URL, so a child process sends nothing.
    "FSSPEC_CONFIG_DIR": os.devnull,
    "no_proxy": "127.0.0.1",
}


def install(patch):
    """Replace the user's settings, and fail each test that makes a client for another server."""
    for name in [name for name in os.environ if name.startswith(("AWS_", "FSSPEC_"))]:
        patch.delenv(name)
    for name, value in _SETTINGS.items():
        patch.setenv(name, value)
    for protocol in list(fsspec.config.conf):
        patch.delitem(fsspec.config.conf, protocol)
    create = s3fs.S3FileSystem.__init__

    def create_for_loopback(self, *arguments, **options):
        require_loopback(options, os.environ)
        create(self, *arguments, **options)

    patch.setattr(s3fs.S3FileSystem, "__init__", create_for_loopback)


def require_loopback(options, variables):
    """Fail, past any `except Exception`, unless a client with these settings stays on loopback."""
    endpoint = (
        options.get("endpoint_url")
        or (options.get("client_kwargs") or {}).get("endpoint_url")
        or variables.get("AWS_ENDPOINT_URL_S3")
        or variables.get("AWS_ENDPOINT_URL", "")
    )
    if urlsplit(endpoint).hostname != "127.0.0.1":
        pytest.fail(f"an S3 test needs a mock on loopback, but its endpoint is {endpoint!r}")
