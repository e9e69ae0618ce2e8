"""Give a command one flag for each field of its settings classes.

A value comes from the flag, then `TRIPCAST_*`, then the TOML file, then the field's default.
"""

import difflib
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, Literal, Union, cast, get_args, get_origin

import click
from pydantic import ValidationError
from pydantic.fields import FieldInfo

from ..schemas.errors import UnusableInputError
from ..schemas.settings import Settings
from .help import chosen_settings
from .main import COMMANDS, load_command

_HELP_ALL = "tripcast.help_all"
_METAVARS = {int: "INTEGER", float: "NUMBER", Path: "PATH"}
_SERVICE_LINK = re.compile(r"(tcp|udp|sctp)://\S+:\d+")


class _PortOption(click.Option):
    """Kubernetes sets NAME_PORT=tcp://ADDRESS:PORT for each Service, which is not meant for us."""

    def resolve_envvar_value(self, ctx: click.Context) -> str | None:
        value = super().resolve_envvar_value(ctx)
        return None if value and _SERVICE_LINK.fullmatch(value) else value


class SettingsCommand(click.Command):
    """Calls its function with one settings object for each of `groups`, by that name."""

    groups: dict[str, type[Settings]]

    def setting_names(self) -> set[str]:
        return {name for group in self.groups.values() for name in group.model_fields}

    def invoke(self, ctx: click.Context) -> Any:
        given = self._from_file(ctx.params.pop("config"))
        for name in self.setting_names():
            value = ctx.params.pop(name)
            if value is not None and value != ():
                given[name] = value
        for argument, group in self.groups.items():
            ctx.params[argument] = _build(group, given)
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        unlisted = {
            str(each.name): record
            for each in self.get_params(ctx)
            if (record := each.get_help_record(ctx))
        }
        settings = self.setting_names()
        options = {"Options": [name for name in unlisted if name not in settings]}
        shown = self._by_class() if ctx.meta.get(_HELP_ALL) else chosen_settings(str(self.name))
        for title, names in (options | shown).items():
            if records := [unlisted.pop(name) for name in names if name in unlisted]:
                with formatter.section(title):
                    formatter.write_dl(records)

    def _by_class(self) -> dict[str, list[str]]:
        """A setting is listed under the first, which is the class that declares it."""
        classes = (base for group in self.groups.values() for base in reversed(group.__mro__))
        return {
            re.sub(r"\B([A-Z])", r" \1", each.__name__).capitalize(): list(each.model_fields)
            for each in classes
            if issubclass(each, Settings)
        }

    def _from_file(self, path: Path | None) -> dict[str, Any]:
        if path is None:
            return {}
        try:
            table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        except OSError as error:
            raise UnusableInputError(f"cannot read {path}: {error.strerror}") from None
        except (ValueError, RecursionError) as error:
            raise UnusableInputError(f"{path} is not TOML in UTF-8: {error}") from None
        values = {key.replace("-", "_"): value for key, value in table.items()}
        # One file may serve every command, so a key is wrong only if none of them knows it.
        if others := values.keys() - {name.rstrip("_") for name in self.setting_names()}:
            known = _every_setting_name()
            for name in sorted(others - known):
                close = difflib.get_close_matches(name, known, n=1)
                hint = f"did you mean {close[0]}?" if close else "see docs/settings.md"
                raise UnusableInputError(f"{path}: {name!r} is not a setting; {hint}")
        return values


def command(**groups: type[Settings]) -> Callable[[Callable[..., None]], SettingsCommand]:
    """Like `click.command`, with settings: `@command(kafka=KafkaSettings)` passes `kafka`."""

    def decorate(function: Callable[..., None]) -> SettingsCommand:
        made = click.command(cls=SettingsCommand)(function)
        made.groups = groups
        made.epilog = "A setting comes from its flag, then TRIPCAST_<NAME>, then the --config file."
        made.params.append(
            click.Option(
                ["--config"],
                type=click.Path(path_type=Path),
                envvar="TRIPCAST_CONFIG",
                help="TOML file of settings.",
            )
        )
        made.params.append(
            click.Option(
                ["--help-all"],
                is_flag=True,
                is_eager=True,
                expose_value=False,
                callback=_show_every_setting,
                help="Show every setting and exit.",
            )
        )
        fields = {
            name: field for group in groups.values() for name, field in group.model_fields.items()
        }
        made.params += [_option(name, field) for name, field in fields.items()]
        return made

    return decorate


def flag(name: str) -> str:
    # A trailing underscore lets a setting be named after a keyword, as in `--from`.
    return "--" + name.rstrip("_").replace("_", "-")


def _show_every_setting(ctx: click.Context, _: click.Parameter, is_asked: bool) -> None:
    if is_asked:
        ctx.meta[_HELP_ALL] = True
        click.echo(ctx.get_help())
        ctx.exit()


def _option(name: str, field: FieldInfo) -> click.Option:
    kind: Any = field.annotation
    if get_origin(kind) in (Union, UnionType):
        kind = next(member for member in get_args(kind) if member is not NoneType)
    # One that is computed depends on the machine, so its description tells how.
    default = None if field.default_factory else field.default
    has_default = not (
        field.is_required() or default is None or default in ((), "") or kind is bool
    )
    shown = f"{default:g}" if isinstance(default, float) else default
    common: dict[str, Any] = {
        "envvar": "TRIPCAST_" + name.rstrip("_").upper(),
        "help": f"{field.description}  [default: {shown}]" if has_default else field.description,
    }
    if kind is bool:
        return click.Option([f"{flag(name)}/--no-{flag(name)[2:]}", name], default=None, **common)
    if get_origin(kind) is Literal:
        choice = click.Choice(get_args(kind), case_sensitive=False)
        return click.Option([flag(name), name], type=choice, **common)
    metavar = "PATH" if name.endswith("_file") else _METAVARS.get(kind, "TEXT")
    multiple = get_origin(kind) is tuple
    option = _PortOption if common["envvar"].endswith("_PORT") else click.Option
    return option([flag(name), name], metavar=metavar, multiple=multiple, **common)


def _build(group: type[Settings], given: dict[str, Any]) -> Settings:
    values = {
        name: given.get(name, given.get(name.rstrip("_")))
        for name in group.model_fields
        if name in given or name.rstrip("_") in given
    }
    try:
        return group(**values)
    except ValidationError as error:
        # Only the message is shown, since the rejected input may be a secret.
        first = error.errors()[0]
        where = f"{flag(str(first['loc'][0]))}: " if first["loc"] else ""
        raise UnusableInputError(where + first["msg"].removeprefix("Value error, ")) from None


def _every_setting_name() -> set[str]:
    commands = (cast(SettingsCommand, load_command(name)) for name in COMMANDS)
    return {name.rstrip("_") for each in commands for name in each.setting_names()}
