"""Workers as threads of this process."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from queue import SimpleQueue
from types import SimpleNamespace

import numpy as np

from blitz_ooc.distributed.peers import Peers


def together(size, work, late=()):
    """Return each rank's `work(peers)`, and the length of every payload sent."""
    queues, sent = defaultdict(SimpleQueue), []
    for pair in np.ndindex(size, size):
        queues[pair]

    def run(rank):
        def send(messages):
            for other, message in messages.items():
                sent.append(len(message[1]))
                queues[rank, other].put(message)

        links = SimpleNamespace(
            send=send, receive=lambda other: queues[other, rank].get(timeout=60)
        )
        return work(Peers(links, rank, size, lambda: rank in late))

    with ThreadPoolExecutor(size) as threads:
        return list(threads.map(run, range(size))), sent
