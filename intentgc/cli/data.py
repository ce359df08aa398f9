"""The commands `init` and `check`, which write a config and report on its sources."""

import datetime as dt
import logging
import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from intentgc.cli.options import Command, ConfigOption, DateOption, SetOption, config_from
from intentgc.cli.terminal import plain, print_table, spark_for
from intentgc.errors import InputError
from intentgc.utils.dates import parse_date

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from intentgc.config import Config
    from intentgc.sources import Inputs
    from intentgc.sources.reading import CheckedSources

log = logging.getLogger(__name__)

_SHOWN = 70


def init(
    files: Annotated[list[str], typer.Argument(metavar="FILE...", help="Events, and any catalogue, users or links.")],
    to: Annotated[Path, typer.Option(metavar="FILE", help="The config to write.")] = Path("intentgc.yaml"),
    encoding: Annotated[str | None, typer.Option(help="Encoding of the files, if it cannot be detected.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Replace the config if it exists.")] = False,
) -> None:
    """Look at data files and write a config for them."""
    if to.exists() and not force:
        raise InputError(f"{to} exists. Give --force to replace it, or another name with --to.")
    from intentgc.config import Config
    from intentgc.sources.guessing.draft import draft_config

    with spark_for(Config.model_construct(), is_small=False) as spark:  # type: ignore[call-arg]
        text = draft_config(spark, files, to.parent, encoding)
    try:
        to.parent.mkdir(parents=True, exist_ok=True)
        to.write_text(text, encoding="utf-8")
    except OSError as error:
        raise InputError(f"Cannot write {to} (--to): {error.strerror}.") from None
    print(plain(f"{text}\nThese guesses are in {to}. Next: intentgc check --config {shlex.quote(str(to))}").plain)


def check(config: ConfigOption, date: DateOption = None, overrides: SetOption = None) -> None:
    """Read the sources without training, and report what they hold."""
    loaded, day = config_from(config, None, overrides), parse_date(date)
    from intentgc.sources.diagnosis import applicable
    from intentgc.sources.reading import build_inputs, read_sources
    from intentgc.sources.review import meaning_counts

    with spark_for(loaded) as spark:
        checked = read_sources(spark, loaded, day)
        _print_sources(checked)
        checked.require_usable(loaded)
        inputs = build_inputs(spark, checked, loaded)
        if counts := meaning_counts(checked, loaded):
            print_table("What the rows mean", ["what", "count"], list(counts.items()))
        _print_ids(checked, inputs)
        _print_relations(inputs, loaded)
        for warning in applicable(inputs.find_warnings(), loaded.recommend, loaded.lists.values()):
            log.warning("%s", warning)
        short = _print_needs(spark, inputs, loaded)
        inputs.release()
    _check_freshness(inputs, day, loaded)
    if short:
        raise InputError(f"{' '.join(short)} A run would be refused.")


def _check_freshness(inputs: "Inputs", given: dt.date | None, config: "Config") -> None:
    from intentgc.sources.freshness import as_counts, due_date, stale_sources

    stale = stale_sources(as_counts(inputs.newest), due_date(given, inputs.date, config), config)
    if config.gate.max_event_age_days and "interactions" in stale:
        raise InputError(f"{stale['interactions']} A run would refuse to publish (gate.max_event_age_days).")
    for reason in stale.values():
        log.warning("%s", reason)


def _print_sources(checked: "CheckedSources") -> None:
    rows, fields, rejects = [], [], []
    for key, source in checked.sources.items():
        times = [f"{time:%Y-%m-%d %H:%M}" for time in source.statistics.times or ()]
        rows.append([key, *source.statistics.counts.values(), " to ".join(times)])
        for n, field in enumerate(source.request.fields):
            filled = sum(source.statistics.of_accepted(f"value{n}_count"))
            fields.append([field.name, field.side, field.attribute.kind, key, filled])
        rejects += [[key, one.description, one.count, one.example[:_SHOWN]] for one in source.rejects_by_reason()]
    title = f"Rows, for a run dated {checked.date}" if checked.date else "Rows"
    print_table(title, ["source", "read", "accepted", "filtered", "rejected", "accepted times (UTC)"], rows)
    if rejects:
        print_table("Rejects", ["source", "reason", "rows", "example"], rejects)
    if fields:
        print_table("Attributes and links", ["name", "of", "kind", "source", "rows with a value"], fields)


def _print_ids(checked: "CheckedSources", inputs: "Inputs") -> None:
    from intentgc.sources.review import event_sizes, id_matches

    sizes = event_sizes(inputs.events)
    rows: list[list[object]] = [
        ["users in interactions", sizes.users, None],
        ["items in interactions", sizes.items, None],
        ["events that repeat another", sizes.repeats, None],
    ]
    for match in id_matches(checked):
        rows += [
            [f"ids in {match.source} that {match.catalogue} lacks", match.unknown, match.unknown_example],
            ["  rows with those ids", match.unknown_rows, None],
        ]
        if match.source == "interactions":
            rows += [
                [f"ids in {match.catalogue} with no event", match.unused, match.unused_example],
                [f"ids in {match.catalogue} with several rows", match.repeated, None],
            ]
    print_table("Ids", ["what", "count", "example"], rows)


def _print_relations(inputs: "Inputs", config: "Config") -> None:
    from intentgc.sources.review import relation_sizes

    rows = [
        [
            *(size.name, size.edges, size.auxiliaries, size.pairs, size.hubs, size.hub_edges),
            size.largest and f"{size.largest[:_SHOWN]} ({size.largest_degree})",
        ]
        for size in relation_sizes(inputs, config)
    ]
    title = f"Relations; hubs have a degree of {config.translate.max_degree} or more (translate.max_degree)"
    print_table(title, ["relation", "edges", "auxiliary nodes", "pairs", "hubs", "hub edges", "largest (degree)"], rows)


def _print_needs(spark: "SparkSession", inputs: "Inputs", config: "Config") -> list[str]:
    """Print the expected memory and disk, and return what cannot fit."""
    from intentgc.runs.capacity import shortages
    from intentgc.runs.memory import Sizes, disk_mb, memory_overhead_mb
    from intentgc.sources.review import node_counts
    from intentgc.spark.compat import is_local

    users, items, items_with_events = node_counts(inputs)
    sizes = Sizes(users, items, inputs.counts["interactions.accepted"])
    memory = memory_overhead_mb(config, sizes, executor_cores=1, is_local=is_local(spark))
    disk = disk_mb(config, sizes)
    rows = [
        ["memory of the driver, beside Java's heap", memory["driver"]],
        ["memory of an executor of one core, beside Java's heap", memory["executor"]],
        ["local disk of each machine", disk["scratch"]],
        ["local disk for Spark's shuffles, shared among the executors", disk["shuffle"]],
        ["output of one run", disk["output"]],
    ]
    print_table("Expected needs, as estimates on the high side", ["what", "MB"], rows)
    return list(shortages(spark, config, sizes, min(items_with_events, config.features.max_item_ids)))


COMMANDS: list[Command] = [init, check]
