"""The commands `convert`, `compact`, `info` and `verify`."""

from collections.abc import Sequence
from typing import Any

import click

from blitz_ooc.api import store as api
from blitz_ooc.cli.catalogue import ReportView
from blitz_ooc.cli.display import showing_stages
from blitz_ooc.cli.escapes import escaped
from blitz_ooc.cli.output import print_figures, print_json
from blitz_ooc.errors import StoreError
from blitz_ooc.store.format.manifest import MAX_CLASSES

_MOST_LISTED_LABELS = 20


def convert(inputs: Sequence[str], store: str, keywords: dict[str, Any], view: ReportView) -> None:
    with showing_stages("convert") as progress:
        report = api.write_store(list(inputs), store, progress=progress, **keywords)
    print_figures(report.as_dict(), view.json)


def compact(store: str, keywords: dict[str, Any], view: ReportView) -> None:
    with showing_stages("compact") as progress:
        report = api.compact(store, progress=progress, **keywords)
    print_figures(report.as_dict(), view.json)


def info(store: str, keywords: dict[str, Any], view: ReportView) -> None:
    figures = api.info(store, **keywords).as_dict()
    if not view.json:
        figures["labels"] = _briefly(figures["labels"])
        for name, kind in (figures.pop("columns") or {}).items():
            figures.setdefault(f"{kind}_columns", []).append(name)
    print_figures(figures, view.json)


def _briefly(labels: dict[str, int] | None) -> dict[str, int] | str:
    if labels is None:
        return f"over {MAX_CLASSES:,} distinct"
    if len(labels) <= _MOST_LISTED_LABELS:
        return labels
    first, *_, last = labels
    return f"{len(labels):,} distinct, from {first} to {last}"


def verify(store: str, keywords: dict[str, Any], view: ReportView) -> None:
    with showing_stages("verify") as progress:
        result = api.verify(store, progress=progress, **keywords)
    if view.json:
        print_json(result.as_dict())
    elif result.ok:
        click.echo(f"{escaped(store)} is whole: {result.n_chunks:,} chunks checked")
    if not result.ok:
        raise StoreError(
            f"{store} is damaged; restore it, or convert again with --overwrite\n"
            + "\n".join(result.problems)
        )
