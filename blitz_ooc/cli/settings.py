"""A command's settings: from flags, then `BLITZ_OOC_*` variables, then the config file."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import Field, fields
from pathlib import Path
from typing import Any

from blitz_ooc.cli.catalogue import COMMANDS, Command, View
from blitz_ooc.cli.escapes import escaped
from blitz_ooc.declaration import checked, flag_of, kind_of, suggestion
from blitz_ooc.errors import OptionError

DEFAULT_CONFIG = "blitz-ooc.toml"
_PREFIX = "BLITZ_OOC_"
_TRUTHS = dict.fromkeys(("1", "true", "yes", "on"), True) | dict.fromkeys(
    ("0", "false", "no", "off"), False
)


def resolve(
    command: Command, flags: Mapping[str, Any], config: str | None
) -> tuple[dict[str, Any], View]:
    """Return the keywords for the API, all checked, and the command line's own options."""
    if config is None:
        config = os.environ.get(_PREFIX + "CONFIG") or None
    if config is None and os.path.lexists(DEFAULT_CONFIG):
        config = DEFAULT_CONFIG
    given = dict(_setting(command, name, value) for name, value in flags.items())
    settings = {} if config is None else _from_config(Path(config)).get(command.name, {})
    for layer in (*_from_environment(command), given):
        for pair in command.options.exclusive:  # --lambda overrules the file's lambda-ratio.
            if any(layer.get(name) for name in pair):
                settings = {name: value for name, value in settings.items() if name not in pair}
        settings |= layer
    own = {each.name: settings.pop(each.name, each.default) for each in fields(command.view)}
    command.options(**settings)  # Refuse a bad combination before the slow imports.
    return settings, command.view(**own)


def _keys(command: Command) -> dict[str, Field[Any]]:
    """Return the options by their flags without the dashes in front, negations included."""
    keys = {flag_of(name)[2:]: each for name, each in command.declared.items()}
    return keys | {f"no-{key}": each for key, each in keys.items() if kind_of(each) is bool}


def _setting(command: Command, spelling: str, value: Any) -> tuple[str, Any]:
    """Return the keyword and the checked value of one setting, whose value may be text."""
    keys, key = _keys(command), flag_of(spelling)[2:]
    if key not in keys:
        known = [each for each in keys if key.startswith("no-") or not each.startswith("no-")]
        raise OptionError(f"unknown key {spelling!r:.80}; {suggestion(key, known)}")
    declared = keys[key]
    value = checked(declared, _parsed(value, kind_of(declared)))
    return declared.name, not value if key.startswith("no-") else value


def _parsed(value: Any, kind: type) -> Any:
    """Return text as `kind` if it spells one. The check that follows names what is wrong."""
    if isinstance(value, str) and kind is bool:
        return _TRUTHS.get(value.strip().lower(), value)
    if isinstance(value, str) and kind in (int, float):
        with suppress(ValueError):
            return kind(value)
    return value


@contextmanager
def _blaming(place: str) -> Iterator[None]:
    try:
        yield
    except OptionError as error:
        raise OptionError(f"{place}: {error.in_flags}") from None


def _from_environment(command: Command) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return what variables set for all commands that have the option, then for this one."""
    variables = {name for name, text in os.environ.items() if name.startswith(_PREFIX) and text}
    variables.discard(_PREFIX + "CONFIG")
    layers: tuple[dict[str, Any], dict[str, Any]] = ({}, {})
    if not variables:
        return layers
    known = {_variable(key) for each in COMMANDS.values() for key in _keys(each)}
    known |= {_variable(each.name, key) for each in COMMANDS.values() for key in _keys(each)}
    if variable := min(variables - known, default=None):
        hint = suggestion(
            variable.removeprefix(_PREFIX),
            [name.removeprefix(_PREFIX) for name in (*known, _variable("config"))],
            prefix=_PREFIX,
            otherwise="a variable is named after a flag, as BLITZ_OOC_MEM is after --mem",
        )
        raise OptionError(f"unknown variable {variable}; {hint}")
    for key in _keys(command):
        for layer, name in zip(layers, (_variable(key), _variable(command.name, key)), strict=True):
            if name in variables:
                with _blaming(name):
                    layer.update([_setting(command, key, os.environ[name])])
    return layers


def _variable(*words: str) -> str:
    return _PREFIX + "_".join(words).upper().replace("-", "_")


def _from_config(path: Path) -> dict[str, dict[str, Any]]:
    """Return each command's settings. Every table is checked, so a slip shows at once."""
    from blitz_ooc.cli.config_file import read_toml

    tables: dict[str, dict[str, Any]] = {}
    for name, table in read_toml(path).items():
        if not isinstance(table, dict):
            raise OptionError(
                f"{path}: {name!r:.80} must stand in a command's table, such as [fit]"
            )
        if name not in COMMANDS:
            hint = suggestion(name, COMMANDS)
            raise OptionError(f"{path}: unknown table [{escaped(name[:80])}]; {hint}")
        settings = tables[name] = {}
        with _blaming(f"{path}, [{name}]"):
            for key, value in table.items():
                keyword, setting = _setting(COMMANDS[name], key, value)
                if keyword in settings:
                    raise OptionError(f"{flag_of(keyword)} is set twice; keep one spelling")
                settings[keyword] = setting
    return tables
