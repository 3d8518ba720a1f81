"""Fitting on a Dask cluster, with the rows split among its workers (Blitz §3.7).

Every worker runs the same method on its own rows. Each sum over rows becomes a sum over
workers, with the same bits on all of them, so they take the same decisions without a leader.
Only `clusters`, `links` and `local_worker` import Dask.
"""
