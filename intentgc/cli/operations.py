"""Commands for looking after a daily job."""

import re
import shlex
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from intentgc.cli.options import ConfigOption, OutputOption, SetOption, config_from
from intentgc.errors import InputError
from intentgc.utils.dates import parse_date


def status(
    config: ConfigOption,
    output: OutputOption = None,
    overrides: SetOption = None,
    last: Annotated[int, typer.Option(min=1, help="How many runs to show.")] = 20,
) -> None:
    """List the runs, with their timings and quality."""
    checked = config_from(config, output, overrides)
    from intentgc.cli.terminal import plain, print_table, spark_for
    from intentgc.runs.maintenance import list_runs

    with spark_for(checked) as spark:
        runs = list_runs(spark, checked)[:last]
    if not runs:
        print(f"{checked.output} has no runs.")
        return
    stages = ("prepare", "translate", "train", "infer", "evaluate")
    rows = [
        [
            *(run.date, run.run_id, run.state, run.counts.get("events")),
            " ".join(f"{run.seconds[stage]:.0f}" if stage in run.seconds else "-" for stage in stages),
            run.figures.get("validation_ndcg@10"),
            next((value for key, value in run.figures.items() if re.fullmatch(r"test:intentgc:ndcg@\d+", key)), None),
        ]
        for run in runs
    ]
    columns = ["date", "run", "state", "events", "seconds", "validation NDCG", "test NDCG"]
    print_table(f"Runs in {checked.output}; seconds are for {', '.join(stages)}", columns, rows)
    for run in runs:
        if run.error:
            print(plain(f"{run.run_id}: {run.error.splitlines()[0]}").plain)


def clean(
    config: ConfigOption,
    output: OutputOption = None,
    overrides: SetOption = None,
    keep: Annotated[int, typer.Option(min=1, help="How many published dates to keep.")] = 7,
) -> None:
    """Remove old runs. The latest published run and the model that it uses always stay."""
    checked = config_from(config, output, overrides)
    from intentgc.cli.terminal import spark_for
    from intentgc.runs import maintenance

    with spark_for(checked) as spark:
        gone = maintenance.clean(spark, checked, keep)
    print("\n".join(f"Removed {run_id}" for run_id in gone) or "Nothing to remove.")


def rollback(
    config: ConfigOption,
    date: Annotated[str, typer.Option(metavar="YYYY-MM-DD", help="The published date to go back to.")],
    output: OutputOption = None,
    overrides: SetOption = None,
) -> None:
    """Make an earlier run the latest, by withdrawing those of later dates."""
    checked, day = config_from(config, output, overrides), parse_date(date)
    if day is None:
        raise InputError("--date must name the run to go back to.")
    from intentgc.cli.terminal import spark_for
    from intentgc.runs.maintenance import roll_back

    with spark_for(checked) as spark:
        for publication in roll_back(spark, checked, day):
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


COMMANDS: list[Callable[..., None]] = [status, clean, rollback, submit_args, jars]
