"""Callables for a scheduler's Python tasks. Importing them is cheap, and they return only small values.

    PythonOperator(task_id="train", python_callable=intentgc.tasks.train, op_kwargs={"config": "shop.yaml"})

`context` is what Airflow passes. The date is `date`, else the param `date`, else the logical date, else
the moment at which the run was triggered. `reuse=False`, or the param `reuse`, is `--no-reuse`.
"""

import argparse
import logging
from collections.abc import Sequence
from typing import Any

from intentgc.runs.stages import DAILY, INFER, PREPARE, TRAIN, TRANSLATE, Stage
from intentgc.utils.dates import DateLike


def daily(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _run(DAILY, config, date, context)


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
    return _run([PREPARE], config, date, context)


def translate(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _run([TRANSLATE], config, date, context)


def train(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _run([TRAIN], config, date, context)


def infer(config: str, date: DateLike = None, **context: Any) -> dict[str, str]:
    return _run([INFER], config, date, context)


def _run(stages: Sequence[Stage], config: str, date: DateLike, context: dict[str, Any]) -> dict[str, str]:
    from intentgc.api import run_in_session

    params = context.get("params") or {}
    triggered = getattr(context.get("dag_run"), "run_after", None)
    date = date or params.get("date") or context.get("logical_date") or triggered
    reuse = bool(context.get("reuse", True) and params.get("reuse", True))
    result = run_in_session(stages, config, None, date, force=bool(params.get("force")), reuse=reuse)
    return {"run_id": result.run_id, "date": result.date.isoformat()}
