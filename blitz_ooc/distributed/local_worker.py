"""The parent of the workers of `--workers`. It imports once, forks them, and replaces the dead.

Its standard input brings the scheduler's address. When that input ends, so does every worker.
"""

import asyncio
import gc
import os
import select
import shutil
import sys
import threading
import traceback
from typing import NoReturn

from blitz_ooc.distributed.processes import SETTINGS


def main() -> NoReturn:
    """Keep the workers running. Fail if one does, unless a signal killed it."""
    gc.disable()  # What imports create lives for ever, so it is never traced.
    import dask.config

    import blitz_ooc.distributed.worker
    import blitz_ooc.store  # noqa: F401

    gc.freeze()
    gc.enable()
    dask.config.set(SETTINGS)
    count, folder = int(sys.argv[1]), sys.argv[2]
    scheduler, running, failed = sys.stdin.readline().strip(), 0, False
    while not (failed or select.select([sys.stdin], [], [], 0)[0]):
        for _ in range(count - running):
            if os.fork() == 0:
                _work(scheduler, folder)
        failed, running = os.waitstatus_to_exitcode(os.wait()[1]) > 0, count - 1
    for _ in range(0 if failed else running):
        os.wait()
    shutil.rmtree(folder, ignore_errors=True)  # The client may have been killed.
    os._exit(failed)


def _work(scheduler: str, folder: str) -> NoReturn:
    from distributed import Worker

    async def serve() -> None:
        async with Worker(
            scheduler, nthreads=1, local_directory=folder, memory_limit=0,
            host="127.0.0.1", dashboard_address="127.0.0.1:0",
        ) as worker:  # fmt: skip
            await worker.finished()

    threading.Thread(target=_exit_with_client, daemon=True).start()
    try:
        asyncio.run(serve())
    except Exception:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def _exit_with_client() -> NoReturn:
    sys.stdin.read()
    os._exit(0)


if __name__ == "__main__":
    main()
