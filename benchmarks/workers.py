"""The daily job on one worker of one core, and on two, by stage.

Each worker has a rank, and both runs see as many examples.

    scripts/loopback-only scripts/cluster python benchmarks/workers.py --output runs/workers
"""

import argparse
from pathlib import Path

from common import generate, report
from on_cluster import run_daily

STEPS = 400  # of one rank; two take batches twice as large


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--output", type=Path, required=True, help="a new folder")
    parser.add_argument("--events", type=int, default=1_000_000)
    arguments, runs = parser.parse_args(), {}
    config = generate(arguments.output.absolute(), arguments.events)
    for workers in (1, 2):
        settings = [f"train.processes={workers}", f"train.max_steps={STEPS // workers}", "train.place=executors"]
        spark = {"executor.memory": "2g", "executor.cores": 1, "cores.max": workers}
        runs[workers] = run_daily(config, config.parent / f"output-{workers}", [*settings, "recommend.k=10"], spark)
    one, two = (runs[workers]["seconds"] for workers in (1, 2))
    report({"runs": runs, "speed_up": {name: one[name] / two[name] for name in one if two.get(name)}})


if __name__ == "__main__":
    main()
