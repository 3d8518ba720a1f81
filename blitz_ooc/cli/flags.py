"""The parser of the command line, generated from the declarations of commands and options."""

from dataclasses import Field
from pathlib import Path
from typing import Any, cast

import click

from blitz_ooc.cli.catalogue import COMMANDS, DEFAULT_STORE, Command
from blitz_ooc.declaration import flag_of, kind_of, suggestion
from blitz_ooc.version import __version__

# A command, its arguments, the flags that were given, and the config file.
Request = tuple[Command, list[Any], dict[str, Any], str | None]

_METAVARS = {int: "N", float: "X", Path: "FILE"}
_CONFIG = click.Option(["--config"], metavar="FILE", help="Settings; by default ./blitz-ooc.toml.")
_HELP = """Certified sparse linear models on data far larger than memory.

\b
  blitz-ooc convert train.svm store.zarr
  blitz-ooc fit --mem 1GB
  blitz-ooc predict model.json test.svm
"""


def parse(arguments: list[str]) -> Request:
    """Return what a command line asks for. Help, the version and slips are click's exceptions."""
    settings = {"help_option_names": ["-h", "--help"], "max_content_width": 100}
    group = _Commands("blitz-ooc", help=_HELP, context_settings=settings)
    click.version_option(__version__, prog_name="blitz-ooc")(group)
    with group.make_context("blitz-ooc", arguments) as context:
        return cast(Request, group.invoke(context))


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command:
        if cmd_name not in COMMANDS:
            ctx.fail(f"no command '{cmd_name}'; {suggestion(cmd_name, COMMANDS)}")
        return _command(COMMANDS[cmd_name])


class _SectionedCommand(click.Command):
    sections: dict[str, list[click.Option]]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        others = [each for each in (_CONFIG, self.get_help_option(ctx)) if each is not None]
        for heading, flags in (self.sections | {"General": others}).items():
            with formatter.section(heading):
                formatter.write_dl([row for flag in flags if (row := flag.get_help_record(ctx))])


def _command(command: Command) -> click.Command:
    arguments = [_argument(usage) for usage in command.arguments.split()]
    sections = {heading: list(map(_flag, own)) for heading, own in command.sections.items()}

    def callback(config: str | None, **values: Any) -> Request:
        positional = [values.pop(str(argument.name)) for argument in arguments]
        given = {name: value for name, value in values.items() if value not in (None, ())}
        given |= {name: ",".join(value) for name, value in given.items() if type(value) is tuple}
        return command, positional, given, config

    parameters = [*arguments, *(flag for flags in sections.values() for flag in flags), _CONFIG]
    built = _SectionedCommand(command.name, callback=callback, params=parameters, help=command.help)
    built.sections = sections
    return built


def _argument(usage: str) -> click.Argument:
    name = usage.strip("[].").lower()
    if usage == "[STORE]":
        return click.Argument([name], required=False, default=DEFAULT_STORE)
    return click.Argument([name], nargs=-1 if usage.endswith("...") else 1, required=True)


def _flag(declared: Field[Any]) -> click.Option:
    """Return a flag whose value is None unless it is given, and otherwise still text."""
    flag, details, kind = flag_of(declared.name), declared.metadata, kind_of(declared)
    text = details["help"]
    if kind is bool:  # Both forms, so that a flag can overrule a config file either way.
        return click.Option([f"{flag}/--no-{flag[2:]}", declared.name], default=None, help=text)
    if declared.default is not None:
        text += f"  [default: {declared.default}]"
    short = ["-o"] if declared.name == "output" else []
    names, repeats = [*short, flag, declared.name], details.get("repeats", False)
    return click.Option(names, metavar=metavar_of(declared), multiple=repeats, help=text)


def metavar_of(declared: Field[Any]) -> str:
    """Return what stands for a flag's value."""
    details = declared.metadata
    own = "|".join(details.get("choices", ())) or details.get("metavar")
    return own or _METAVARS[kind_of(declared)]
