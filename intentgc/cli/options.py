"""Options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from intentgc.config import Config

ConfigOption = Annotated[Path, typer.Option("--config", "-c", metavar="FILE", help="The YAML config.")]
OutputOption = Annotated[
    str | None,
    typer.Option("--output", "-o", metavar="PLACE", help="Folder, URI or catalog.schema; replaces `output`."),
]
DateOption = Annotated[
    str | None,
    typer.Option("--date", metavar="YYYY-MM-DD", help="The run date; by default the day after the last event."),
]
PublishedDateOption = Annotated[
    str | None, typer.Option("--date", metavar="YYYY-MM-DD", help="The date of a run; by default the latest.")
]
SetOption = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Replace a dotted config key by a YAML value.")
]
NoReuseOption = Annotated[
    bool, typer.Option("--no-reuse", help="Compute again what an earlier attempt has finished or begun.")
]
ToOption = Annotated[Path, typer.Option("--to", metavar="FILE", help="A .parquet or .csv file.")]


def config_from(config: Path, output: str | None, overrides: list[str] | None) -> "Config":
    from intentgc.config import load_config

    return load_config(config, overrides or (), output)
