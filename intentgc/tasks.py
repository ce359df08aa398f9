"""Callables for a scheduler's Python tasks. Importing them is cheap, and they return only small values.

    PythonOperator(task_id="train", python_callable=intentgc.tasks.train, op_kwargs={"config": "shop.yaml"})

`context` is what Airflow passes. The date is `date`, else the param `date`, else the logical date, else
the moment at which the run was triggered. `reuse=False`, or the param `reuse`, is `--no-reuse`.
"""

import argparse
import logging
from typing import Any

import intentgc
from intentgc.utils.dates import DateLike


def daily(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _call("run", config, date, context)


def daily_from_arguments() -> None:
    """`daily`, with --config, --date and --no-reuse from the command line. Failure is an exception, never an exit."""
    parser = argparse.ArgumentParser()
    parser.add_argument("--config", required=True)
    parser.add_argument("--date")
    parser.add_argument("--no-reuse", dest="reuse", action="store_false")
    logging.basicConfig()
    logging.getLogger("intentgc").setLevel(logging.INFO)
    print(daily(**vars(parser.parse_args())))


def prepare(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _call("prepare", config, date, context)


def translate(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _call("translate", config, date, context)


def train(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _call("train", config, date, context)


def infer(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _call("infer", config, date, context)


def _call(function: str, config: str, date: DateLike, context: dict[str, Any]) -> dict[str, str]:
    params = context.get("params") or {}
    date = (
        date or params.get("date") or context.get("logical_date") or getattr(context.get("dag_run"), "run_after", None)
    )
    options = {"force": bool(params.get("force"))} if function in ("run", "infer") else {}
    if function != "infer":
        options["reuse"] = bool(context.get("reuse", True) and params.get("reuse", True))
    result = getattr(intentgc, function)(config, date=date, **options)
    return {"run_id": result.run_id, "date": result.date.isoformat()}
