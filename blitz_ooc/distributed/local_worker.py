"""A worker process of `--workers`. It reads the scheduler's address from its standard input."""

import asyncio
import gc
import os
import sys
import threading
from typing import NoReturn


def main() -> None:
    """Serve until the standard input ends, so that no worker outlives its client."""
    gc.disable()  # What imports create lives for ever, so it is never traced.
    import dask.config
    from distributed import Worker

    import blitz_ooc.distributed.service  # noqa: F401  # Now, while the scheduler starts.

    gc.freeze()
    gc.enable()
    dask.config.set({"distributed.worker.profile.enabled": False})
    threads, folder = sys.argv[1:]

    async def serve(scheduler: str) -> None:
        async with Worker(
            scheduler, nthreads=int(threads), name=os.getpid(), local_directory=folder,
            host="127.0.0.1", dashboard_address="127.0.0.1:0", memory_limit=0,
        ) as worker:  # fmt: skip
            await worker.finished()

    if scheduler := sys.stdin.readline().strip():
        threading.Thread(target=_exit_with_client, daemon=True).start()
        asyncio.run(serve(scheduler))
    os._exit(0)


def _exit_with_client() -> NoReturn:
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main()
