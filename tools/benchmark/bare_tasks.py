"""Print the seconds that a task of no work costs a local cluster, with many under way at once."""

import json
import time

from blitz_ooc.distributed.opening import open_cluster
from blitz_ooc.options.resources import ClusterOptions

TASKS = 500

if __name__ == "__main__":
    with open_cluster(ClusterOptions(workers=2, threads=1), None, None) as cluster:
        seats = cluster.begin_round()
        began = time.perf_counter()
        for task in [cluster.submit(seats[k % 2], int) for k in range(TASKS)]:
            cluster.result(task)
        print(json.dumps({"seconds": (time.perf_counter() - began) / TASKS}))
