"""Options that several commands share."""

import datetime as dt
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from intentgc.utils.dates import parse_date

if TYPE_CHECKING:
    from intentgc.config import Config

Command = Callable[..., None]


def date_option(description: str) -> Any:
    return typer.Option("--date", metavar="YYYY-MM-DD", parser=parse_date, help=description)


ConfigOption = Annotated[str, typer.Option("--config", "-c", metavar="FILE", help="The YAML config: a path or a URI.")]
OutputOption = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="PLACE", help="Folder, URI or catalog.schema; replaces `output`."),
]
DateOption = Annotated[dt.date | None, date_option("The run date; by default the day after the last event.")]
PublishedDateOption = Annotated[dt.date | None, date_option("The date of a run; by default the latest.")]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Replace a dotted config key by a YAML value.")
]
NoReuseOption = Annotated[
    bool, typer.Option("--no-reuse", help="Compute again what an earlier attempt has finished or begun.")
]
ToOption = Annotated[Path, typer.Option("--to", metavar="FILE", help="A .parquet or .csv file.")]


def config_from(config: str, output: str | None, overrides: list[str] | None) -> "Config":
    from intentgc.config import load_config

    return load_config(config, overrides or (), output)


def with_config(command: Command) -> Command:
    """Give a command the options --config, --output and --set, and pass it the loaded config as its first argument."""

    def wrapper(config: ConfigOption, output: OutputOption = None, overrides: SetOption = None, **options: Any) -> None:
        command(config_from(config, output, overrides), **options)

    wrapper.__name__, wrapper.__doc__ = command.__name__, command.__doc__
    return set_parameters(wrapper, [*parameters_of(wrapper)[:-1], *parameters_of(command)[1:]])


def parameters_of(command: Command) -> list[inspect.Parameter]:
    return list(inspect.signature(command).parameters.values())


def set_parameters(command: Command, parameters: Iterable[inspect.Parameter]) -> Command:
    """Replace a command's signature, from which Typer makes its options."""
    signature = inspect.Signature([one.replace(kind=one.KEYWORD_ONLY) for one in parameters])
    command.__signature__ = signature  # type: ignore[attr-defined]
    return command
