"""Replay consecutive days, training from scratch and from the day before's warm model.

Each day the cold run is published first and the warm one over it, so the warm models form a chain that
starts from one cold run on the day before the first. Both are scored on the same later events.
"""

import argparse
import datetime as dt
import sys

from common import report

import intentgc
from intentgc.spark.session import start_session


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config")
    parser.add_argument("--output", required=True, help="a new folder")
    parser.add_argument("--first", type=dt.date.fromisoformat, required=True)
    parser.add_argument("--days", type=int, default=7)
    parser.add_argument("--set", action="append", default=[])
    arguments = parser.parse_args()

    cold = intentgc.load_config(arguments.config, arguments.set, arguments.output)
    configs = {"cold": cold, "warm": intentgc.load_config(cold, ["train.warm_start=true"])}
    spark, days = start_session(cold.spark), []
    intentgc.run(cold, spark, arguments.first - dt.timedelta(1))
    for date in (arguments.first + dt.timedelta(day) for day in range(arguments.days)):
        day: dict = {"date": date}
        for name, config in configs.items():
            result = intentgc.run(config, spark, date)
            day[f"{name}_ndcg@10"] = result.metrics["test", "published", "ndcg@10"]
            day[f"{name}_train_seconds"] = result.seconds["train"]
        print(day, file=sys.stderr, flush=True)
        days.append(day)

    def ratio(figure: str) -> float:
        return sum(day[f"warm_{figure}"] for day in days) / sum(day[f"cold_{figure}"] for day in days)

    report({"quality_ratio": ratio("ndcg@10"), "time_ratio": ratio("train_seconds"), "days": days})


if __name__ == "__main__":
    main()
