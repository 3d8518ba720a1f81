"""Stores on moto's S3 server, started here on loopback, and on fsspec's memory file system."""

import io
import itertools
import logging
import socket
import sys
import threading
import time
import uuid

import fsspec
import pytest
from s3fs.utils import ParamKwargsHelper

from blitz_ooc import MissingExtraError, StoreError, compact, convert, fit, open_store, verify
from blitz_ooc.api.store import write_store
from blitz_ooc.store.backends import remote
from blitz_ooc.store.format import sizes
from blitz_ooc.store.write import consolidate
from tests.distributed.clusters import in_this_process
from tests.small import tiny_sizes
from tests.store.stores import holds, random_rows

FIRST, SECOND, THIRD = (random_rows(40, seed=seed) for seed in range(3))


class Server:
    """moto behind a gate. `fault(method, path)` may answer with a status, "cut" or "lost".

    `dialect(path, condition)` may answer a conditional PUT with a status.
    """

    def __init__(self, application):
        self._application, self._turn = application, threading.Lock()
        self.behave()

    def behave(self):
        self.fault = lambda method, path: None
        self.dialect = lambda path, condition: None

    def __call__(self, request, start_response):
        request["wsgi.input"] = io.BytesIO(request["wsgi.input"].read(_length(request)))
        fault = self.fault(request["REQUEST_METHOD"], request["PATH_INFO"])
        condition = request.get("HTTP_IF_MATCH") or request.get("HTTP_IF_NONE_MATCH")
        if condition and request["REQUEST_METHOD"] == "PUT":
            fault = self.dialect(request["PATH_INFO"], condition) or fault
        if isinstance(fault, int):
            start_response(f"{fault} Injected", [("Content-Length", "0")])
            return
        with self._turn:  # S3 checks a condition and writes in one step; moto does not.
            body = b"".join(self._application(request, start_response))
        if fault == "cut" and body:
            yield body[: len(body) // 2]
        if fault:
            request["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        yield body


def _length(request):
    return int(request.get("CONTENT_LENGTH") or 0)


@pytest.fixture(scope="module")
def running_server():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(remote, "FIRST_WAIT_SECONDS", 0.001)

        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.ERROR)
        gate = Server(create_backend_app("s3"))
        listener = make_server("127.0.0.1", 0, gate, threaded=True)
        threading.Thread(target=listener.serve_forever, daemon=True).start()
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{listener.port}")
        gate.files = fsspec.filesystem("s3", skip_instance_cache=True, use_listings_cache=False)
        gate.files.mkdir("bucket")
        yield gate
        listener.shutdown()
        type(gate.files).clear_instance_cache()


@pytest.fixture
def server(running_server, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield running_server
    running_server.behave()


@pytest.fixture
def s3(server):
    return f"s3://bucket/{uuid.uuid4().hex}/store.zarr"


@pytest.fixture(params=["s3", "memory"])
def url(request, s3):
    return s3.replace("s3", request.param, 1)


def groups_of(server, url):
    """Return the segments that lie at `url`, named or not."""
    files = server.files if url.startswith("s3") else fsspec.filesystem("memory")
    return {key.split("segment-")[1][:16] for key in files.find(url) if "segment-" in key}


def test_workers_convert_into_s3_and_fit_from_it(server, s3, tmp_path):
    for number in range(2):
        (tmp_path / f"{number}.svm").write_text(f"1 1:{number + 1}\n-1 2:1\n1 1:1 2:1\n")
    files, options = ["0.svm", "1.svm"], {"tol": 1e-8, "lambda_ratio": 0.3}
    expected = fit(convert(files, "local"), **options).report.objective
    with in_this_process(tmp_path, 2) as (_, client):
        convert(files, s3, client=client).close()
        for plan in ("wide", "tall"):
            report = fit(s3, client=client, plan=plan, **options).report
            assert report.objective == pytest.approx(expected, rel=1e-7)
    assert len(groups_of(server, s3)) == 2


def test_a_store_at_a_url_is_the_same_as_a_local_one(url, path):
    for place in (url, path):
        write_store(FIRST, place)
        write_store(SECOND, place, append=True)
        assert write_store(SECOND, place, append=True).status == "unchanged"
    assert holds(url, FIRST, SECOND, threads=2) and verify(url).ok
    assert open_store(url).fingerprint == open_store(path).fingerprint
    with pytest.raises(StoreError, match="already exists"):
        write_store(THIRD, url)


def test_503_replies_and_cut_connections_change_nothing(server, s3, path):
    faults, struck = itertools.cycle([503, None, None, "cut", None, None, None, None]), []

    def strike(method, path):
        fault = next(faults) if struck.count(path) < 3 else None
        struck.extend([path] * bool(fault))
        return fault

    server.fault = strike
    rows = random_rows(200)
    with tiny_sizes():
        write_store(rows, s3)
        write_store(SECOND, s3, append=True)
        struck.clear()
        assert holds(s3, rows, SECOND, threads=2)
        assert len(struck) > 5
        for each in (rows, SECOND):
            write_store(each, path, append=True)
        struck.clear()
        remotely, locally = (fit(place, tol=1e-9).report for place in (s3, path))
    assert struck and remotely.objective == pytest.approx(locally.objective, rel=1e-9)


def test_blocks_are_fetched_side_by_side(server, s3, tiny):
    store = convert(random_rows(300), s3)
    assert store.shape.nnz > 3 * sizes.BLOCK
    three_at_once, waiting = threading.Barrier(3, timeout=10), itertools.count()

    def gather(method, path):
        if "/data/" in path and next(waiting) < 3:
            three_at_once.wait()

    server.fault = gather
    assert len(list(store.scan(id, 1))) > 3 and not three_at_once.broken


@pytest.mark.parametrize(("status", "attempts"), [(503, remote.ATTEMPTS), (403, 1)])
def test_retries_are_bounded(server, s3, status, attempts):
    seen = []
    server.fault = lambda method, path: seen.append(path) or status
    with pytest.raises(StoreError, match=r"could not read zarr\.json"):
        open_store(s3)
    assert len(seen) == attempts


def amazon(path, condition):
    return None


def ceph(path, condition):
    return 412 if '"' in condition else None


@pytest.mark.parametrize("dialect", [amazon, ceph])
def test_a_commit_whose_reply_is_lost_counts_once(server, s3, dialect):
    server.dialect = dialect
    write_store(FIRST, s3)
    faults = ["lost"] * (2 if dialect is ceph else 1)  # Its first reply is the 412.

    def lose(method, path):
        return (
            faults.pop() if faults and (method, path[-15:]) == ("PUT", ".zarr/zarr.json") else None
        )

    server.fault = lose
    assert write_store(SECOND, s3, append=True).status == "appended"
    assert not faults and holds(s3, FIRST, SECOND)


@pytest.mark.parametrize("before", [[], [FIRST]], ids=["new", "existing"])
def test_of_two_racing_writers_one_wins(server, url, before):
    for rows in before:
        write_store(rows, url)

    def let_a_rival_in(stage, done, total):
        if stage == "write":
            write_store(SECOND, url, append=True)

    with pytest.raises(StoreError, match="another writer committed"):
        write_store(THIRD, url, append=True, progress=let_a_rival_in)
    assert holds(url, *before, SECOND) and len(groups_of(server, url)) == len(before) + 1


def test_a_server_that_wants_a_bare_etag_takes_every_kind_of_commit(server, s3):
    server.dialect = ceph
    write_store(THIRD, s3)
    write_store(FIRST, s3, overwrite=True)
    write_store(SECOND, s3, append=True)
    assert compact(s3).status == "compacted" and holds(s3, FIRST, SECOND)


def test_a_rival_between_the_two_spellings_of_an_etag_still_wins(server, s3):
    write_store(FIRST, s3)
    rivals = [SECOND]

    def let_a_rival_in(path, condition):
        if rivals and '"' not in condition:
            write_store(rivals.pop(), s3, append=True)
        return ceph(path, condition)

    server.dialect = let_a_rival_in
    with pytest.raises(StoreError, match="another writer committed"):
        write_store(THIRD, s3, append=True)
    assert holds(s3, FIRST, SECOND) and len(groups_of(server, s3)) == 2


@pytest.mark.parametrize("before", [[], [FIRST]], ids=["new", "existing"])
@pytest.mark.parametrize(("status", "keys"), [(501, ""), (501, "zarr.json"), (412, "")])
def test_a_server_without_conditions_is_named_and_keeps_nothing(server, s3, before, status, keys):
    for rows in before:
        write_store(rows, s3)
    objects = server.files.find(s3)
    server.dialect = lambda path, condition: status if path.endswith(keys) else None
    for mode in ("append", "overwrite"):
        with pytest.raises(StoreError, match=f"answers {status} .* conditional write") as refusal:
            write_store(SECOND, s3, **{mode: True})
        assert "credentials" not in str(refusal.value)
        assert server.files.find(s3) == objects
    assert not before or holds(s3, FIRST)


@pytest.mark.parametrize("refuses_all", [False, True])
def test_a_501_is_met_before_the_input_is_read(server, s3, refuses_all):
    server.dialect = lambda path, condition: 501
    server.fault = lambda method, path: 501 if refuses_all and method == "PUT" else None
    with pytest.raises(StoreError, match="not implement this" if refuses_all else "conditional"):
        write_store("absent.svm", s3)


def test_a_server_that_ignores_conditions_keeps_no_trace_of_the_trial(server, s3, monkeypatch):
    application = server._application

    def heedless(request, start_response):
        request.pop("HTTP_IF_MATCH", None)
        return application(request, start_response)

    monkeypatch.setattr(server, "_application", heedless)
    assert holds(convert(FIRST, s3), FIRST)
    assert not server.files.exists(f"{s3}/.commit.lock")


def test_a_client_that_would_drop_the_condition_reads_but_never_writes(server, s3, monkeypatch):
    write_store(FIRST, s3, segment_rows=20)
    known = ParamKwargsHelper._kwarg_cache  # What s3fs has learnt from botocore.
    monkeypatch.setitem(known, "PutObject", known["PutObject"] - {"IfMatch"})
    methods = set()
    server.fault = lambda method, path: methods.add(method)
    with pytest.raises(StoreError, match=r"botocore 1\.35\.69 or later"):
        write_store(SECOND, s3, append=True)
    with pytest.raises(StoreError, match="If-Match"):
        compact(s3)
    assert holds(s3, FIRST) and methods <= {"GET", "HEAD"}


def test_what_a_dead_writer_uploaded_goes_with_the_next_commit(server, s3):
    server.fault = lambda method, path: 403 if method == "PUT" and ".zarr/zarr" in path else None
    with pytest.raises(StoreError, match="could not commit"):
        write_store(FIRST, s3)
    assert len(groups_of(server, s3)) == 1
    server.fault = lambda method, path: None
    assert holds(convert(FIRST, s3), FIRST) and len(groups_of(server, s3)) == 1


def test_retired_segments_stay_for_a_day(server, monkeypatch):
    url = f"memory://{uuid.uuid4().hex}"
    reader = convert(FIRST, url, segment_rows=20)
    compact(url)
    write_store(SECOND, url, append=True)
    assert holds(reader, FIRST) and len(groups_of(server, url)) == 4
    tomorrow = time.time() + 24 * 3600 + 1
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    write_store(THIRD, url, append=True)
    assert holds(url, FIRST, SECOND, THIRD) and len(groups_of(server, url)) == 3


def test_segments_that_an_append_merged_stay_for_a_day(server, monkeypatch):
    monkeypatch.setattr(consolidate, "FEW_SEGMENTS", 1)
    url = f"memory://{uuid.uuid4().hex}"
    reader = convert(FIRST, url)
    assert write_store(SECOND, url, append=True).segments == 1
    write_store(THIRD, url, append=True, merge=False)
    assert holds(reader, FIRST) and len(groups_of(server, url)) == 3
    tomorrow = time.time() + 24 * 3600 + 1
    monkeypatch.setattr(time, "time", lambda: tomorrow)
    write_store(last := random_rows(5), url, append=True, merge=False)
    assert holds(url, FIRST, SECOND, THIRD, last) and len(groups_of(server, url)) == 3


def test_a_commit_counts_though_a_rival_has_merged_it_before_the_reply(server, monkeypatch):
    monkeypatch.setattr(consolidate, "FEW_SEGMENTS", 2)
    url, commit = f"memory://{uuid.uuid4().hex}", remote.RemoteStorage.commit
    readers = [convert(FIRST, url)]

    def commit_and_send_again(storage, manifest):
        monkeypatch.setattr(remote.RemoteStorage, "commit", commit)
        commit(storage, manifest)
        readers.append(open_store(url))
        assert write_store(THIRD, url, append=True).segments == 1
        commit(storage, manifest)

    monkeypatch.setattr(remote.RemoteStorage, "commit", commit_and_send_again)
    assert write_store(SECOND, url, append=True).status == "appended"
    assert holds(url, FIRST, SECOND, THIRD) and holds(readers[1], FIRST, SECOND)


def test_a_lease_blocks_commits_until_it_expires(server):
    url, files = f"memory://{uuid.uuid4().hex}", fsspec.filesystem("memory")
    files.pipe(f"{url}/.commit.lock", b"%f" % (time.time() + 100))
    with pytest.raises(StoreError, match="another writer"):
        write_store(FIRST, url)
    files.pipe(f"{url}/.commit.lock", b"%f" % (time.time() - 1))
    assert holds(convert(FIRST, url), FIRST)


def test_a_missing_object_is_an_error(server, s3):
    write_store(FIRST, s3)
    [key] = [key for key in server.files.find(s3) if key.endswith("data/c/0")]
    server.files.rm_file(key)
    with pytest.raises(StoreError, match="data/c/0 is missing"):
        holds(s3, FIRST)
    assert verify(s3).problems == (f"{key.partition('.zarr/')[2]} is missing",)


def test_what_is_not_a_store_is_named_and_left_alone(server, s3):
    with pytest.raises(StoreError, match="does not exist"):
        open_store(s3)
    with pytest.raises(StoreError, match="bucket does not exist"):
        write_store(FIRST, "s3://absent/store.zarr")
    with pytest.raises(StoreError, match="cannot be opened"):
        open_store("nonsense://store.zarr")
    server.files.pipe(f"{s3}/thesis.txt", b"years of work")
    with pytest.raises(StoreError, match="not a blitz-ooc store"):
        write_store(FIRST, s3, overwrite=True)


def test_without_the_extra_a_url_names_it(s3, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    with pytest.raises(MissingExtraError, match=r"blitz-ooc\[s3\]"):
        open_store(s3)
