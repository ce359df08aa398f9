"""Compare methods, and search settings."""

import datetime as dt
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from intentgc.cli.options import (
    Command,
    ConfigOption,
    DateOption,
    NoReuseOption,
    OutputOption,
    SetOption,
    config_from,
    date_option,
    with_config,
)
from intentgc.cli.terminal import print_table, spark_for
from intentgc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from intentgc.config import Config


@with_config
def compare(
    config: "Config",
    date: Annotated[dt.date | None, date_option("Score the events from here on; by default the last tenth.")] = None,
    methods: Annotated[
        str | None, typer.Option("--methods", metavar="A,B", help="Such as als,dspr,single,all; by default every one.")
    ] = None,
    test: Annotated[
        str | None, typer.Option("--test", metavar="FILE", help="Score these user-item pairs instead.")
    ] = None,
    to: Annotated[
        str | None, typer.Option("--to", metavar="FOLDER", help="By default `comparison` under the output.")
    ] = None,
    no_reuse: NoReuseOption = False,
) -> None:
    """Train IntentGC, its variants and baselines on one split; write a table and a chart."""
    from intentgc.experiments import comparison
    from intentgc.experiments.methods import choose_methods
    from intentgc.storage.paths import StoragePath

    names = None if methods is None else [name.strip() for name in methods.split(",") if name.strip()]
    choose_methods(config, names)  # a mistake here need not wait for Spark
    folder = StoragePath.given(to) if to else comparison.default_folder(config)
    with spark_for(config) as spark:
        table = comparison.compare(config, spark, date, names, test, folder, reuse=not no_reuse)
    shown = ["method", "auc_uniform", "auc_category", "scaled_mrr", f"ndcg@{config.evaluate.k}", "seconds"]
    rounded = table[shown].assign(seconds=table.seconds.round().astype("Int64"))
    _print(f"{table.users[0]:,} users, {table.pairs[0]:,} pairs", rounded)
    print(f"Table: {folder / 'comparison.csv'}\nChart: {folder / 'comparison.png'}")


def tune(
    config: ConfigOption,
    output: OutputOption = None,
    date: DateOption = None,
    overrides: SetOption = None,
    trials: Annotated[int, typer.Option("--trials", min=2, help="Models to train.")] = 20,
    minutes: Annotated[float | None, typer.Option("--minutes", min=0, help="Start no trial after this long.")] = None,
    to: Annotated[
        Path | None, typer.Option("--to", metavar="FILE", help="The new config; by default NAME.tuned.yaml.")
    ] = None,
    no_reuse: NoReuseOption = False,
) -> None:
    """Search settings on the validation slice, and write a config with the best. Keys given by --set stay fixed."""
    checked = config_from(config, output, overrides)
    from intentgc.utils.filesystems import local_path

    target = to or (local_path(config) or Path(Path(config).name)).with_suffix(".tuned.yaml")
    if target.exists() or not target.absolute().parent.is_dir():
        raise InputError(f"{target} (--to) must be a new file in a folder that exists.")
    from intentgc.config.loading import rewritten
    from intentgc.experiments import tuning

    fixed = [override.partition("=")[0] for override in overrides or ()]
    with spark_for(checked) as spark:
        changes, table = tuning.tune(checked, spark, date, trials, minutes, fixed, reuse=not no_reuse)
    _print("Trials, scored on the validation slice", table)
    verdict = f"changed {', '.join(changes)}" if changes else "found nothing clearly better"
    header = f"# `intentgc tune`, in {len(table)} trials, {verdict}.\n"
    text = rewritten(config, [*(overrides or ()), *tuning.as_overrides(changes)], output, target.parent)
    target.write_text(header + text, encoding="utf-8")
    print(f"Wrote {target}: {verdict}.")


def _print(title: str, table: "pd.DataFrame") -> None:
    rows = table.to_dict("split")
    print_table(title, rows["columns"], rows["data"])


COMMANDS: list[Command] = [compare, tune]
