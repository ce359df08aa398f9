"""Stages on the generated shop with its extremes, at several sizes: time, memory and disk, in a local session."""

import argparse
import shutil
from itertools import product
from pathlib import Path

from common import command, generate, report
from watching import size_of, watched

import intentgc
from intentgc.runs.records import Records

SETTINGS = ["train.max_steps=300", "recommend.k=10", "spark.driver.memory=2g"]


def measure(config: Path, commands: list[str], settings: list[str]) -> dict:
    output = config.parent / "output"
    runs = {name: watched(command(name, config, output, settings)) for name in commands}
    records = Records(intentgc.load_config(config, output=str(output)))
    stages = {key.stage: records.read(key) for key in records.listed()}
    return {
        "counts": {name: stages["prepare"].counts[name] for name in ("events", "users", "items", "tokens", "shards")},
        "commands": runs,
        "timings": {name: value for record in stages.values() for name, value in record.timings.items()},
        "output_megabytes": size_of(output) // 2**20,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--events", type=int, nargs="+", default=[10_000_000])
    parser.add_argument("--items", type=int, nargs="+", default=[500_000])
    parser.add_argument("--commands", nargs="+", default=["run"], help="such as: prepare translate")
    parser.add_argument("--set", action="append", default=list(SETTINGS))
    arguments, runs = parser.parse_args(), []
    for events, items in product(arguments.events, arguments.items):
        folder = arguments.output.absolute() / f"{events}-{items}"
        runs.append(measure(generate(folder, events, items), arguments.commands, arguments.set))
        shutil.rmtree(folder)  # the next size may need the whole disk
    report({"settings": arguments.set, "runs": runs})


if __name__ == "__main__":
    main()
