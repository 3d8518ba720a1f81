"""Benchmark blitz-ooc: python -m tools.benchmark SUITE... --work DIR

  race       one fit beside every peer, on generated documents or on --data
  fit        five large fits, beside adelie, skglm, glum, LIBLINEAR, celer and scikit-learn
  commit     those fits, beside the same with the commit that --against names
  pass       a pass, beside the bare cost of decoding and multiplying its chunks
  convert    convert, beside scikit-learn's load_svmlight_file and tocsc; a table beside LIBSVM text
  table      from a raw table to a model, beside pandas with LIBLINEAR, glum and Vowpal Wabbit
  path       a path of 20 values, and its 5-fold cv, beside adelie's
  startup    --help and a tiny fit, beside the imports that they need
  sklearn    LassoCV on a few hundred rows, beside scikit-learn's
  compile    a first convert and fit after `compile`, beside a second; the cache read-only too
  evaluate   12 million rows beside 1.2 million, as a file and as a store
  append     a night's append and warm fit; 365 appends, beside one segment
  baselines  Blitz beside the strong rule, streaming descent and AdaRDA
  methods    each subsolver in each region
  svm        hinge and squared-hinge SVMs, beside LIBLINEAR
  groups     the group lasso, beside adelie and skglm
  families   Poisson, multinomial and Cox losses, beside adelie, skglm and glum
  scale      Webspam's size in 1GB and in 600MB, beside commit 2952f1a; 30 million columns
  tall       11.5 million rows beside commit 2952f1a; Criteo's size; a raw table; 5-fold cv
  cluster    two workers beside one, and beside commit 2952f1a; traffic; a projection to 64

A suite's name runs all its cases, and SUITE:WORD those with WORD in their name. Most need the
folder ../shared, but race and sklearn do not.

blitz-ooc is timed as a whole process, certifying the tolerance, with its kernels compiled and
the store evicted from the page cache; a run of under 3 s is the median of up to five. A peer gets
the matrix in memory, already scaled, a warm JIT and every core, and only its solve is timed. It
runs at the loosest tolerance that a search finds to bring it as close to the optimum. Beside
peers, times are medians of five alternating rounds. Peak memory is read from outside. "> x" marks
a run that had not arrived by x.

In the suite table, a peer too is timed as whole processes, from the file on the disk to a saved
model, at settings fixed in raw_tables.py. Only --cap stops it. Times are medians of three.
In the suite tall, --cap likewise stops the earlier commit.

The first run installs the peers, writes the data and searches for the peers' tolerances, which
for all suites takes hours and 40 GB. --prepare does only that, and needs no quiet machine. DIR
keeps it all; delete a part, such as stores/ or trials/, to have it made again. Tables go to
standard output, and as JSON to DIR/results. It needs Linux.
"""

import argparse
import os
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from tools.benchmark import (
    beside_peers,
    clusters,
    compiling,
    earlier,
    evaluating,
    growing,
    raw_tables,
    solving,
    tall,
)
from tools.benchmark.peers import PEERS
from tools.benchmark.processes import BenchmarkError, say
from tools.benchmark.tables import Row, Table
from tools.benchmark.workspace import FULL_ROWS, HERE, Workspace

Cases = dict[str, Callable[[Workspace], Iterator[Row]]]


def _each(measure: Callable[..., Iterator[Row]], cases: Mapping[str, Any]) -> Cases:
    return {name: partial(measure, case) for name, case in cases.items()}


_raced = partial(_each, beside_peers.beside_peers)
SUITES: dict[str, Cases] = {
    "race": {"0.05": beside_peers.any_data},
    "fit": _raced(beside_peers.FITS),
    "commit": _each(earlier.beside_commit, beside_peers.FITS),
    "pass": _each(solving.one_pass, {"from-disk": False, "cached": True}),
    "convert": {"reviews": beside_peers.conversion, "words": raw_tables.table_beside_libsvm},
    "table": _each(raw_tables.file_to_model, raw_tables.TABLES),
    "path": _raced(beside_peers.PATHS),
    "startup": {"warm": solving.startup},
    "sklearn": {"LassoCV": solving.small_cv},
    "compile": {"image": compiling.first_beside_second},
    "evaluate": _each(evaluating.ten_times_the_rows, {"file": False, "store": True}),
    "append": {"night": growing.one_night, "year": growing.one_year},
    "baselines": {"reviews": solving.baselines},
    "methods": _each(solving.methods, solving.METHOD_PROBLEMS),
    "svm": _raced(beside_peers.SVMS),
    "groups": _raced(beside_peers.GROUPS),
    "families": _raced(beside_peers.FAMILIES),
    "scale": {"webspam": growing.webspam_size, "wide": growing.wide},
    "tall": {
        "words": tall.words,
        "large-support": tall.large_support,
        "criteo-size": tall.criteo_size,
        "table": tall.table,
        "cv": tall.cross_validation,
    },
    "cluster": {
        "words": clusters.words,
        "convert": clusters.conversion,
        "reviews": clusters.reviews,
        "traffic": clusters.traffic,
        "projection": clusters.projection,
    },
}


def _selection(text: str) -> tuple[str, Cases]:
    suite, _, word = text.partition(":")
    if cases := {name: case for name, case in SUITES.get(suite, {}).items() if word in name}:
        return suite, cases
    raise argparse.ArgumentTypeError(f"{text} is none of {', '.join(SUITES.get(suite, SUITES))}")


def _existing(text: str) -> Path:
    if not (path := Path(text).expanduser()).exists():
        raise argparse.ArgumentTypeError(f"{text} does not exist")
    return path.resolve()


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        "python -m tools.benchmark",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("suites", nargs="+", type=_selection, metavar="SUITE")
    parser.add_argument("--work", type=Path, required=True, metavar="DIR", help="the work folder")
    parser.add_argument("--prepare", action="store_true", help="make everything; time nothing")
    parser.add_argument("--no-search", action="store_true", help="use only the trials at hand")
    parser.add_argument("--data", type=_existing, metavar="FILE", help="for the suite race")
    parser.add_argument("--label-column", metavar="NAME", help="if that is a table")
    parser.add_argument("--plot", type=Path, metavar="FILE", help="draw the last race")
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=PEERS, help="by default all")
    for flag, default, text in (
        ("--shared", HERE.parents[2] / "shared", "the folder with data/ and tools/"),
        ("--mem", Workspace.mem, "our budget in the suite race"),
        ("--against", "HEAD", "the commit that the suite commit compares with"),
        ("--rounds", Workspace.rounds, "runs of each side in the suite commit"),
        ("--rows", FULL_ROWS, "rows of the generated data"),
        ("--threads", len(os.sched_getaffinity(0)), "for us and for each peer"),
        ("--cap", 300.0, "seconds after which a rival is stopped"),
        ("--cap-multiple", 1.5, "also stop it at this multiple of the fastest so far"),
        ("--fastest", len(PEERS), "only this many peers go on after the first round"),
    ):
        parser.add_argument(flag, type=type(default), default=default, help=f"{text} ({default})")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the chosen cases. One that fails does not stop the others."""
    settings = vars(_parser().parse_args(arguments))
    suites, picture, raced = settings.pop("suites"), settings.pop("plot"), []
    settings |= {"work": settings["work"].resolve(), "peers": tuple(settings["peers"])}
    space, status = Workspace(**settings), 0
    for suite, cases in suites:
        table = Table(suite, space.work / "results", {k: str(v) for k, v in settings.items()})
        for name, case in cases.items():
            say(f"{suite}:{name}")
            try:
                rows = []
                for row in case(space):
                    table.add({"case": name} | row)
                    rows.append(row)
                raced = rows if rows and "times ours" in rows[0] and "solver" in rows[0] else raced
            except BenchmarkError as error:
                say(f"{suite}:{name} failed: {error}")
                status = 1
    if picture and raced:
        from tools.benchmark.picture import draw  # Only now: children inherit our peak memory.

        draw(raced, picture)
        say(f"drew {picture}")
    return status


if __name__ == "__main__":
    sys.exit(main())
