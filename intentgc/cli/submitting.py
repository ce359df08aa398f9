"""Commands that prepare a job for a cluster."""

import logging
import shlex
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from intentgc.cli.options import Command, OutputOption, SetOption, config_from

if TYPE_CHECKING:
    from intentgc.config import Config

log = logging.getLogger(__name__)

SparkVersionOption = Annotated[
    str | None, typer.Option(metavar="X.Y", help="The cluster's Spark; by default that of `spark-submit`.")
]
SizeOption = Annotated[int | None, typer.Option(min=1, help="For the memory; by default as in the last run.")]

_ASSUMED = {"users": 100_000, "items": 100_000, "events": 1_000_000}
_PLAIN_CONFIG = {"interactions": {"user": "user", "item": "item", "time": "time"}}


def submit_args(
    packages: Annotated[bool, typer.Option("--packages", help="Name Maven packages in place of local jars.")] = False,
    spark_version: SparkVersionOption = None,
    python: Annotated[
        str | None, typer.Option(metavar="PATH", help="The cluster's Python; by default PYSPARK_PYTHON, or this one.")
    ] = None,
    archive: Annotated[
        str | None, typer.Option(metavar="FILE", help="A packed environment to ship, in place of --python.")
    ] = None,
    cluster_mode: Annotated[bool, typer.Option("--cluster-mode", help="Run the driver on the cluster.")] = False,
    config: Annotated[
        str | None, typer.Option("--config", "-c", metavar="FILE", help="Also set the memory overhead for this job.")
    ] = None,
    output: OutputOption = None,
    overrides: SetOption = None,
    executor_cores: Annotated[int | None, typer.Option(min=1, help="The cores of an executor; by default 1.")] = None,
    users: SizeOption = None,
    items: SizeOption = None,
    events: SizeOption = None,
) -> None:
    """Print the flags that spark-submit needs."""
    from intentgc.config import load_config
    from intentgc.runs.memory import Sizes, memory_overhead_mb
    from intentgc.spark.submit import submit_flags

    loaded = config_from(config, output, overrides) if config else load_config(_PLAIN_CONFIG, overrides or ())
    given = {name: size for name, size in {"users": users, "items": items, "events": events}.items() if size}
    sizes = _ASSUMED | (_last_sizes(loaded) if config else {}) | given
    overhead = memory_overhead_mb(loaded, Sizes(**sizes), executor_cores or 1)
    memory = {f"spark.{role}.memoryOverhead": f"{megabytes}m" for role, megabytes in overhead.items()}
    settings: dict[str, object] = {"spark.executor.cores": executor_cores} if executor_cores else {}
    if config or given:  # a mere guess must not replace what the cluster's owner has set
        settings |= memory
    print(shlex.join(submit_flags(packages, spark_version, python, archive, cluster_mode, settings)))
    log.info(
        "With %s, and executors of %d core(s), YARN and Kubernetes need about %s.%s",
        ", ".join(f"{size:,} {name}" for name, size in sizes.items()),
        executor_cores or 1,
        " and ".join(f"{key}={value}" for key, value in memory.items()),
        "" if config or given else " Give --config to add your job's figures to the flags.",
    )


def _last_sizes(config: "Config") -> dict[str, int]:
    from intentgc.runs.records import Records

    prepared = next(Records(config).find("prepare", None), None)
    return {name: prepared.counts[name] for name in _ASSUMED} if prepared else {}


def jars(
    to: Annotated[Path | None, typer.Option(metavar="FOLDER", help="Copy the jars here.")] = None,
    spark_version: Annotated[
        str | None, typer.Option(metavar="X.Y", help="The Spark to fetch them for; by default the installed one.")
    ] = None,
) -> None:
    """Fetch the Delta Lake and GraphFrames jars, and list them or copy them for an offline cluster."""
    from intentgc.spark.jars import jar_files

    if to:
        to.mkdir(parents=True, exist_ok=True)
    for jar in jar_files(spark_version):
        print(shutil.copyfile(jar, to / jar.name) if to and not to.samefile(jar.parent) else jar)


COMMANDS: list[Command] = [submit_args, jars]
