"""Commands for looking after a daily job."""

import re
import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from intentgc.cli.options import Command, with_config
from intentgc.cli.terminal import plain, print_table, spark_for
from intentgc.errors import InputError
from intentgc.runs.stages import STAGES
from intentgc.utils.dates import parse_date

if TYPE_CHECKING:
    from intentgc.config import Config


@with_config
def status(config: "Config", last: Annotated[int, typer.Option(min=1, help="How many runs to show.")] = 20) -> None:
    """List the runs, with their timings and quality."""
    from intentgc.runs.maintenance import list_runs

    with spark_for(config) as spark:
        runs = list_runs(spark, config)[:last]
    if not runs:
        print(f"{config.output} has no runs.")
        return
    rows = [
        [
            *(run.date, run.run_id, run.state, run.counts.get("events")),
            " ".join(f"{run.seconds[stage]:.0f}" if stage in run.seconds else "-" for stage in STAGES),
            run.figures.get("validation_ndcg@10"),
            next((value for key, value in run.figures.items() if re.fullmatch(r"test:intentgc:ndcg@\d+", key)), None),
        ]
        for run in runs
    ]
    columns = ["date", "run", "state", "events", "seconds", "validation NDCG", "test NDCG"]
    print_table(f"Runs in {config.output}; seconds are for {', '.join(STAGES)}", columns, rows)
    for run in runs:
        if run.error:
            print(plain(f"{run.run_id}: {run.error.splitlines()[0]}").plain)


@with_config
def clean(
    config: "Config", keep: Annotated[int, typer.Option(min=1, help="How many published dates to keep.")] = 7
) -> None:
    """Remove old runs. The latest published run and the model that it uses always stay."""
    from intentgc.runs import maintenance

    with spark_for(config) as spark:
        gone = maintenance.clean(spark, config, keep)
    print("\n".join(f"Removed {run_id}" for run_id in gone) or "Nothing to remove.")


@with_config
def rollback(
    config: "Config", date: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The published date to go back to.")]
) -> None:
    """Make an earlier run the latest, by withdrawing those of later dates."""
    day = parse_date(date)
    if day is None:
        raise InputError("--date must name the run to go back to.")
    from intentgc.runs.maintenance import roll_back

    with spark_for(config) as spark:
        for publication in roll_back(spark, config, day):
            print(f"Withdrew the run of {publication.date}")
    print(f"The latest run is that of {day}.")


def submit_args(
    packages: Annotated[bool, typer.Option("--packages", help="Name Maven packages in place of local jars.")] = False,
) -> None:
    """Print the flags that spark-submit needs."""
    from intentgc.spark.jars import submit_flags

    print(shlex.join(submit_flags(packages)))


def jars(to: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Copy the jars here.")] = None) -> None:
    """Fetch the Delta Lake and GraphFrames jars, and list them or copy them for an offline cluster."""
    from intentgc.spark.jars import jar_files

    if to:
        to.mkdir(parents=True, exist_ok=True)
    for jar in jar_files():
        print(shutil.copy(jar, to) if to and not to.samefile(jar.parent) else jar)


COMMANDS: list[Command] = [status, clean, rollback, submit_args, jars]
