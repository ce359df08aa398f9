"""The daily run, and its stages one at a time."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from intentgc.cli.options import (
    ConfigOption,
    DateOption,
    NoReuseOption,
    OutputOption,
    PublishedDateOption,
    SetOption,
    config_from,
)
from intentgc.utils.dates import parse_date

if TYPE_CHECKING:
    from intentgc.pipeline.runner import Result

ForceOption = Annotated[bool, typer.Option("--force", help="Publish even if the quality gate objects.")]
ModelOption = Annotated[
    str | None,
    typer.Option(
        "--model", metavar="WHICH", help="Apply an earlier model, without training: latest, a date, or a folder."
    ),
]


def run(
    config: ConfigOption,
    output: OutputOption = None,
    date: DateOption = None,
    overrides: SetOption = None,
    force: ForceOption = False,
    model: ModelOption = None,
    no_reuse: NoReuseOption = False,
) -> None:
    """Run every stage and publish the result."""
    _run_stages(("prepare", "translate", "train", "infer"), config, output, date, overrides, force, model, no_reuse)


def prepare(
    config: ConfigOption,
    output: OutputOption = None,
    date: DateOption = None,
    overrides: SetOption = None,
    no_reuse: NoReuseOption = False,
) -> None:
    """Read and check the sources; build ids and features."""
    _run_stages(["prepare"], config, output, date, overrides, no_reuse=no_reuse)


def translate(
    config: ConfigOption,
    output: OutputOption = None,
    date: PublishedDateOption = None,
    overrides: SetOption = None,
    no_reuse: NoReuseOption = False,
) -> None:
    """Find each node's closest neighbours under every relation."""
    _run_stages(["translate"], config, output, date, overrides, no_reuse=no_reuse)


def train(
    config: ConfigOption,
    output: OutputOption = None,
    date: PublishedDateOption = None,
    overrides: SetOption = None,
    no_reuse: NoReuseOption = False,
) -> None:
    """Train the two towers."""
    _run_stages(["train"], config, output, date, overrides, no_reuse=no_reuse)


def infer(
    config: ConfigOption,
    output: OutputOption = None,
    date: PublishedDateOption = None,
    overrides: SetOption = None,
    force: ForceOption = False,
    model: ModelOption = None,
) -> None:
    """Compute embeddings, lists and metrics, and publish the run."""
    _run_stages(["infer"], config, output, date, overrides, force, model)


def evaluate(
    config: ConfigOption, output: OutputOption = None, date: PublishedDateOption = None, overrides: SetOption = None
) -> None:
    """Score a published run against the events since its date."""
    checked, day = config_from(config, output, overrides), parse_date(date)
    from intentgc.cli.terminal import spark_for
    from intentgc.pipeline.runner import evaluate_published

    with spark_for(checked) as spark:
        print_result(evaluate_published(checked, spark, day))


def print_result(result: "Result") -> None:
    from intentgc.cli.terminal import print_table

    for split in sorted({split for split, _, _ in result.metrics}):
        values = {key[1:]: value for key, value in result.metrics.items() if key[0] == split}
        models = sorted({model for model, _ in values})
        shown = [
            m for m in sorted({m for _, m in values}) if "/" not in m and not m.endswith(("stderr", "users", "pairs"))
        ]
        what = "later events" if split == "test" else "the validation slice"
        title = f"Run of {result.date}, scored on {what}: {values[models[0], 'users']:,.0f} users"
        print_table(title, ["metric", *models], [[name, *(values.get((m, name)) for m in models)] for name in shown])
    if result.report:
        print(f"Report: {result.report}")


def _run_stages(
    stages: Sequence[str],
    config: Path,
    output: str | None,
    date: str | None,
    overrides: list[str] | None,
    force: bool = False,
    model: str | None = None,
    no_reuse: bool = False,
) -> None:
    checked, day = config_from(config, output, overrides), parse_date(date)
    from intentgc.cli.terminal import spark_for
    from intentgc.pipeline.runner import run_stages

    with spark_for(checked) as spark:
        print_result(run_stages(stages, checked, spark, day, force=force, model=model, reuse=not no_reuse))


COMMANDS: list[Callable[..., None]] = [run, prepare, translate, train, infer, evaluate]
