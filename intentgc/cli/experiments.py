"""Compare configs or methods, and search settings."""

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
)
from intentgc.cli.terminal import one_line, print_table, spark_for
from intentgc.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


def compare(
    config: Annotated[
        list[str],
        typer.Option(
            "--config", "-c", metavar="FILE", help="A YAML config. Repeat it to set others against the first."
        ),
    ],
    output: OutputOption = None,
    overrides: SetOption = None,
    date: Annotated[
        list[dt.date] | None,
        date_option("Score the events from here on; by default the last tenth. Several configs may have several."),
    ] = None,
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
    """Score the lists of several configs, or with one config IntentGC and baselines; write a table and a chart."""
    configs = [config_from(one, output, overrides) for one in config]
    from intentgc.experiments import comparison, config_comparison
    from intentgc.experiments.methods import choose_methods
    from intentgc.storage.paths import StoragePath

    names = None if methods is None else [name.strip() for name in methods.split(",") if name.strip()]
    first, dates = configs[0], [day for day in date or () if day]
    plan = config_comparison.plan_comparison(config, configs, dates, names, test)
    choose_methods(first, names)  # a mistake here need not wait for Spark
    folder = StoragePath.given(to) if to else comparison.default_folder(first)
    with spark_for(first, is_small=False) as spark:  # ALS computes in Java, even on small data
        if plan:
            table = config_comparison.compare_configs(plan, spark, folder, reuse=not no_reuse)
        else:
            table = comparison.compare(first, spark, next(iter(dates), None), names, test, folder, reuse=not no_reuse)
    if plan:
        _print_differences(table)
    else:
        _print_methods(table, f"ndcg@{first.evaluate.k}")
    print(f"Table: {folder / 'comparison.csv'}\nChart: {folder / 'comparison.png'}")


def _print_methods(table: "pd.DataFrame", ndcg: str) -> None:
    shown = ["method", "auc_uniform", "auc_category", "scaled_mrr", ndcg, f"towers_{ndcg}", "seconds"]
    rounded = table[shown].assign(seconds=table.seconds.round().astype("Int64"))
    _print(f"{table.users[0]:,} users, {table.pairs[0]:,} pairs", rounded)


def _print_differences(table: "pd.DataFrame") -> None:
    from intentgc.experiments.differences import for_reading, verdicts

    shown = ["list", "date", "config", "k", "users", "with_list", "value", "difference", "low", "high", "verdict"]
    rows = for_reading(table)[shown].rename(columns={"value": "ndcg"})
    title = f"Differences from {table.config[0]}, with 95% intervals"
    _print(title, rows.astype(object).where(rows.notna(), None))
    for sentence in verdicts(table):
        print(one_line(sentence, 1000))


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
    _print("Trials, with their lists scored on the validation slice", table)
    verdict = f"changed {', '.join(changes)}" if changes else "found nothing clearly better"
    header = f"# `intentgc tune`, in {len(table)} trials, {verdict}.\n"
    text = rewritten(config, [*(overrides or ()), *tuning.as_overrides(changes)], output, target.parent)
    target.write_text(header + text, encoding="utf-8")
    print(f"Wrote {target}: {verdict}.")


def _print(title: str, table: "pd.DataFrame") -> None:
    rows = table.to_dict("split")
    print_table(title, rows["columns"], rows["data"])


COMMANDS: list[Command] = [compare, tune]
