"""The daily job on the generated shop with its extremes, at several sizes: time by stage, memory and disk.

It runs on one executor of a cluster, where the driver's memory can be told from the executor's:

    export WORKER_CORES=2 WORKER_MEMORY=4g
    scripts/loopback-only scripts/cluster python benchmarks/growth.py --output runs/growth
"""

import argparse
import os
from pathlib import Path

from common import report
from on_cluster import generate, run_daily

EXECUTOR = {"executor.memory": "1800m", "executor.cores": 2, "cores.max": 2}
# The rank runs on an executor, as it would on a real cluster, and has the machine's cores.
SETTINGS = ["train.max_steps=300", "train.place=executors", f"train.threads={os.cpu_count()}", "recommend.k=10"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--events", type=int, nargs="+", default=[1_000_000, 10_000_000])
    parser.add_argument("--items", type=int, help="of every size; by default a twentieth of its events")
    parser.add_argument("--set", action="append", default=list(SETTINGS))
    arguments, runs = parser.parse_args(), {}
    for events in arguments.events:
        folder = arguments.output.absolute() / str(events)
        runs[events] = run_daily(generate(folder, events, arguments.items), folder / "output", arguments.set, EXECUTOR)
    small, large = (runs[pick(runs)] for pick in (min, max))
    ratios = {
        kind: {name: large[kind].get(name, 0) / cost for name, cost in small[kind].items() if cost}
        for kind in ("seconds", "megabytes")
    }
    report({"settings": arguments.set, "runs": runs, "ratios": ratios})


if __name__ == "__main__":
    main()
