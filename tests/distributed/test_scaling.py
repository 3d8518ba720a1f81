"""Clusters that take idle workers away."""

import time

from blitz_ooc import fit
from tests.distributed.clusters import assert_same_optimum, in_this_process, wait_until

TIGHT = {"tol": 1e-7, "lambda_ratio": 0.05, "plan": "tall"}


def test_an_adaptive_cluster_starts_a_worker_and_keeps_it_until_the_end(uneven, tmp_path):
    seen = set()
    with in_this_process(tmp_path, 0) as (cluster, client):
        cluster.adapt(minimum=0, maximum=1, interval="50ms", wait_count=2)

        def progress(event):
            time.sleep(1 * (event.passes == 3))  # As in a long solve.
            seen.add(tuple(client.nthreads()))

        report = fit(uneven(), client=client, progress=progress, **TIGHT).report
        wait_until(lambda: not client.nthreads(), 20)
    assert_same_optimum(report, fit(uneven(), **TIGHT).report)
    assert [len(addresses) for addresses in seen] == [1]


def test_a_fit_is_not_idle_while_its_client_solves(uneven, tmp_path):
    with in_this_process(tmp_path, 1) as (cluster, client):
        scheduler = cluster.scheduler

        def progress(event):
            if event.passes == 3:  # Any sooner, a busy machine might outlast the timeout.
                scheduler.idle_timeout = 0.1
                time.sleep(1.5)
                scheduler.idle_timeout = None

        assert fit(uneven(), client=client, progress=progress, **TIGHT).report.converged
        wait_until(lambda: scheduler.idle_since, 10)


def test_a_worker_that_retires_hands_on_its_rows(uneven, tmp_path):
    with in_this_process(tmp_path, 2) as (_, client):

        def progress(event):
            if event.passes == 3:
                assert client.retire_workers([min(client.nthreads())])

        report = fit(uneven(), client=client, progress=progress, **TIGHT).report
        assert len(client.nthreads()) == 1
    assert_same_optimum(report, fit(uneven(), **TIGHT).report)
