"""The commands and their flags, as Markdown. Each flag stands once, with the commands it is of."""

import re
from collections import defaultdict
from dataclasses import Field
from typing import Any

from blitz_ooc.cli.catalogue import COMMANDS, LAST_HEADINGS
from blitz_ooc.cli.flags import metavar_of
from blitz_ooc.declaration import flag_of, kind_of


def tables() -> str:
    usages = [
        f"| `{f'{name} {each.arguments}'.strip()}` | {' '.join(each.help.split())} |"
        for name, each in COMMANDS.items()
    ]
    takers: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, command in COMMANDS.items():
        for heading, options in command.sections.items():
            for option in options:
                takers[heading][_row(option)].append(name)
    parts = ["\n".join(["| Command | Does |", "| --- | --- |", *usages])]
    for heading in sorted(takers, key=lambda heading: heading in LAST_HEADINGS):
        parts += [f"### {heading}", *_section(takers[heading])]
    return "\n\n".join(parts)


def _section(takers: dict[str, list[str]]) -> list[str]:
    if len({tuple(names) for names in takers.values()}) == 1:
        head, names = ["| Flag | Meaning |", "| --- | --- |"], next(iter(takers.values()))
        return [f"For {_listed(names)}.", "\n".join([*head, *takers])]
    rows = (f"{row} {_listed(names)} |" for row, names in takers.items())
    return ["\n".join(["| Flag | Meaning | Commands |", "| --- | --- | --- |", *rows])]


def _listed(names: list[str]) -> str:
    others = [name for name in COMMANDS if name not in names]
    if len(others) > 3:
        return ", ".join(f"`{name}`" for name in names)
    return "all" + " but " * bool(others) + ", ".join(f"`{name}`" for name in others)


def _row(option: Field[Any]) -> str:
    flag, text = flag_of(option.name), re.sub(r"--[\w-]+", r"`\g<0>`", option.metadata["help"])
    if kind_of(option) is bool:
        return f"| `{flag}` | {text}{' On by default.' * bool(option.default)} |"
    value, choices = metavar_of(option), list(option.metadata.get("choices", ()))
    if len(choices) > 1:
        value, text = "NAME", f"{text} One of {', '.join(f'`{word}`' for word in choices)}."
    text += "" if option.default is None else f" By default `{option.default}`."
    flag = "-o`, `" * (option.name == "output") + flag
    usages = (f"`{flag} {each}`" for each in value.split("|"))
    return f"| {', '.join(usages)} | {text} |"
