"""The one pass over a table: cells, then kinds, then values, then features.

Two things are known only later: a column's kind, and its mean. Blocks that need either wait in
a spool, with all that follow them, so that rows keep their order. No other block is touched twice.
"""

import itertools
import operator
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from functools import partial
from typing import Generic, TypeAlias

import numpy as np

from blitz_ooc.arrays import Result
from blitz_ooc.errors import DataError
from blitz_ooc.options import ReadOptions
from blitz_ooc.readers.batch import Batch, BatchJob
from blitz_ooc.readers.buffers import BatchLimits
from blitz_ooc.readers.cells.texts import Texts, joined
from blitz_ooc.readers.encoding.bags import LONGEST_LEVEL
from blitz_ooc.readers.encoding.features import encode
from blitz_ooc.readers.encoding.kinds import Survey, check_late_kinds, log_kinds
from blitz_ooc.readers.encoding.layout import CellsJob, TableLayout
from blitz_ooc.readers.encoding.levels import NameSink, Sightings
from blitz_ooc.readers.encoding.means import Means
from blitz_ooc.readers.encoding.parse import Parsed, parse
from blitz_ooc.readers.encoding.plan import Plan, missing_ids
from blitz_ooc.readers.encoding.schema import Schema
from blitz_ooc.readers.spool import Spool
from blitz_ooc.readers.tokens import listed
from blitz_ooc.runtime.threads import ordered_map
from blitz_ooc.traits import EVENT

MOST_TEXT_LABELS = 10_000

_Table: TypeAlias = tuple[Parsed, Plan]
_Jobs: TypeAlias = Iterator[CellsJob | BatchJob | None]


class Encoder(Generic[Result]):
    """Encodes the tables of one command, and gives each batch to `work`, on any thread."""

    def __init__(
        self,
        schema: Schema,
        options: ReadOptions,
        limits: BatchLimits,
        names: NameSink | None,
        work: Callable[[Batch], Result],
    ) -> None:
        self._schema, self._options, self._limits = schema, options, limits
        self._names, self._work = names, work
        self._spool, self._means = Spool(options.scratch), Means()
        self._sightings = Sightings(names)
        self._held: deque[tuple[TableLayout, Callable[[], Parsed]]] = deque()
        self._codes = {text: code for code, text in enumerate(schema.classes)}
        self._plan: Plan | None = None
        self._layouts: list[TableLayout] = []  # Whose decimal mark may be in doubt.
        self._have_missing: set[int] = set()
        self._n_rows, self._encodes = 0, True

    def outcomes(self, jobs: _Jobs, on_wait: Callable[[], None]) -> Generator[Result, None, None]:
        """Yield the result of `work` for each block, in order. Other jobs need no encoding."""
        with closing(self._spool):
            steps = self._steps(self._surveyed(jobs, on_wait))
            with closing(_in_order(steps, self._limits)) as outcomes:
                for table, results in outcomes:
                    if table:
                        self._account_for(*table)
                    if table and (self._held or not results):
                        self._held.append((table[1].layout, self._spool.put(table[0])))
                        on_wait()
                    else:
                        yield results[0]
            for layout in self._layouts:
                layout.origin.mark.check_settled()
            self._means.freeze(self._schema.fields.values())
            yield from _in_order(self._released(), self._limits)
        if self._n_rows:
            self._finish()

    def decide_kinds(self, jobs: _Jobs) -> None:
        """Decide the kinds as `outcomes` would, and read no further."""
        survey = Survey()
        for job in itertools.takewhile(lambda _: self._schema.has_undecided, jobs):
            if isinstance(job, CellsJob):
                survey.turn_to(job.layout)
                if survey.is_open:
                    survey.add(job.read())
            elif job is not None:
                job()  # It raises the reader's error.
        survey.close()

    def tally(self, jobs: _Jobs) -> Means:
        """Parse blocks whose kinds are decided, and encode none."""
        self._encodes = False
        with closing(_in_order(self._steps(jobs), self._limits)) as outcomes:
            for table, _ in outcomes:
                if table:
                    self._account_for(*table)
        return self._means

    def _surveyed(self, jobs: _Jobs, on_wait: Callable[[], None]) -> _Jobs:
        """Yield each job once the kinds of its columns are decided."""
        survey, waiting = Survey(), deque[CellsJob]()
        for job in jobs:
            if isinstance(job, CellsJob) and self._schema.is_open:
                survey.turn_to(job.layout)
            elif job is not None:
                survey.close()
            if isinstance(job, CellsJob) and survey.is_open:
                yield None  # Earlier blocks must be done with their buffers.
                survey.add(cells := job.read())
                read = self._spool.put(cells) if survey.is_open or waiting else [cells].pop
                waiting.append(CellsJob(job.layout, read))
                on_wait()
                job = None
            while waiting and not survey.is_open:
                yield waiting.popleft()
            yield job
        survey.close()
        yield from waiting

    def _steps(
        self, jobs: _Jobs
    ) -> Iterator[Callable[[], tuple[_Table | None, list[Result]]] | None]:
        """A third value of an event is a bad row, so blocks go singly until two have come."""
        for job in jobs:
            yield self._step(job) if job else None
            has_events = isinstance(job, CellsJob) and EVENT in job.layout.traits
            if has_events and not self._schema.events.is_settled:
                yield None

    def _step(self, job: CellsJob | BatchJob) -> Callable[[], tuple[_Table | None, list[Result]]]:
        if isinstance(job, CellsJob):
            return partial(self._advance, job, self._plan_of(job.layout))
        return lambda: (None, [self._work(job())])

    def _released(self) -> Iterator[Callable[[], Result]]:
        """Yield a job for each block that has waited for the means."""

        def release(load: Callable[[], Parsed], plan: Plan) -> Result:
            return self._encode(load(), plan)

        self._plan = None
        while self._held:
            layout, load = self._held.popleft()
            yield partial(release, load, self._plan_of(layout))

    def _plan_of(self, layout: TableLayout) -> Plan:
        if self._plan is None or self._plan.layout is not layout:
            self._plan = Plan(layout, self._schema)
            self._layouts += [] if layout.origin.mark.is_certain else [layout]
        return self._plan

    def _advance(self, job: CellsJob, plan: Plan) -> tuple[_Table, list[Result]]:
        """Parse a block, and encode it too unless it has to wait."""
        parsed = parse(job.read(), plan, self._schema, self._options.skip_bad_rows)
        must_wait = bool(self._held) or (parsed.has_missing & plan.is_awaited).any()
        return (parsed, plan), [] if must_wait or not self._encodes else [
            self._encode(parsed, plan)
        ]

    def _encode(self, parsed: Parsed, plan: Plan) -> Result:
        return self._work(encode(parsed, plan, self._sightings, self._limits))

    def _account_for(self, parsed: Parsed, plan: Plan) -> None:
        """Do the part of a block's work that depends on the order of the rows."""
        self._n_rows += len(parsed.labels)
        if plan.has_text_label:
            self._number_labels(parsed)
        if self._schema.is_open and len(plan.ids):
            self._means.add(parsed.values, plan.ids)
            self._have_missing.update(plan.ids[parsed.has_missing[: len(plan.ids)]].tolist())

    def _number_labels(self, parsed: Parsed) -> None:
        """Replace each label by its place among the classes, which are in order of arrival."""
        places, classes = parsed.labels.astype(np.intp), self._schema.classes
        used, firsts = np.unique(places, return_index=True)
        codes = np.zeros(len(parsed.label_texts))
        for place in used[firsts.argsort()].tolist():
            if (text := parsed.label_texts[place]) not in self._codes:
                self._codes[text] = len(classes)
                classes.append(text)
            codes[place] = self._codes[text]
        if len(classes) > MOST_TEXT_LABELS:
            raise DataError(
                f"the labels are text, such as {listed(classes[:3])}, and over "
                f"{MOST_TEXT_LABELS:,} differ, so they are no classes; check --label-column"
            )
        parsed.labels[:] = codes[places]
        parsed.label_texts.clear()

    def _finish(self) -> None:
        schema, fields = self._schema, self._schema.fields.values()
        if not schema.is_open:
            self._sightings.compare(fields)
            return
        log_kinds(fields)
        check_late_kinds(schema.known, schema.fields)
        self._sightings.learn(fields, self._n_rows)
        lacking = [field for field in fields if field.id in self._have_missing]
        for field in lacking:
            field.has_missing, schema.kept_missing = True, schema.missing
        if lacking and self._names:
            names = joined([Texts.of(f.name for f in lacking), ":missing"], LONGEST_LEVEL)
            self._names.add(missing_ids(lacking), np.array([f.id for f in lacking]), names)


def _in_order(
    jobs: Iterable[Callable[[], Result] | None], limits: BatchLimits
) -> Generator[Result, None, None]:
    """Yield each job's result. At a None, all earlier ones are consumed before a job is drawn."""
    for is_pause, stretch in itertools.groupby(jobs, lambda job: job is None):
        if not is_pause:
            drawn = filter(None, stretch)
            yield from ordered_map(operator.call, drawn, limits.threads, limits.in_flight)
