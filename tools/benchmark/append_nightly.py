"""Append a LIBSVM file to a store in equal parts, in one process, and print what each took.

append_nightly.py FILE ROWS NIGHTS STORE MEM THREADS
"""

import itertools
import json
import sys
from pathlib import Path

from blitz_ooc.api.store import write_store
from blitz_ooc.runtime.memory import whole_process


def main() -> None:
    source, rows, nights, store, mem, threads = sys.argv[1:]
    ends = sorted({night * int(rows) // int(nights) for night in range(int(nights) + 1)})
    text, reports = Path(store).with_suffix(".svm"), []
    with open(source, "rb") as lines, whole_process():
        for start, stop in itertools.pairwise(ends):
            text.write_bytes(b"".join(itertools.islice(lines, stop - start)))
            reports.append(write_store(text, store, append=True, mem=mem, threads=int(threads)))
    seconds = [report.seconds for report in reports]
    print(json.dumps({"seconds": seconds, "segments": [report.segments for report in reports]}))


if __name__ == "__main__":
    main()
