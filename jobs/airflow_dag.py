"""The daily run as an Airflow 3 DAG, with a task a stage. Airflow's own environment needs no IntentGC.

Set these environment variables for the workers:

INTENTGC_CONFIG   the config file
INTENTGC_COMMAND  how to start a stage, where {stage} is its name. By default `intentgc {stage}`;
                  on a cluster `spark-submit --master ... <intentgc submit-args> /path/to/jobs/{stage}.py`
"""

import datetime as dt
import os
import shlex
import subprocess
from itertools import pairwise
from typing import Any

from airflow.sdk import Param, dag, task
from airflow.sdk.exceptions import AirflowFailException

STAGES = ("prepare", "translate", "train", "infer")  # a copy of intentgc.runs.stages.DAILY
BAD_INPUT = 2


@dag(
    schedule="0 2 * * *",
    start_date=dt.datetime(2010, 1, 1, tzinfo=dt.UTC),  # early, so that any date can be backfilled
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": dt.timedelta(minutes=5)},
    params={
        "date": Param(None, type=["null", "string"], format="date", description="Replaces the run's own date."),
        "force": Param(False, type="boolean", description="Publish even if the quality gate objects."),
        "reuse": Param(True, type="boolean", description="Take over what an earlier attempt has finished."),
    },
)
def intentgc_daily() -> None:
    @task
    def run_stage(stage: str, **context: Any) -> None:
        # Manual and asset-triggered runs may have no logical date. The clock would differ from task to task.
        moment = context.get("logical_date") or context["dag_run"].run_after
        date = context["params"]["date"] or moment.date().isoformat()
        command = [
            part.replace("{stage}", stage)
            for part in shlex.split(os.environ.get("INTENTGC_COMMAND", "intentgc {stage}"))
        ]
        command += ["--config", os.environ["INTENTGC_CONFIG"], "--date", date]
        if stage == "infer" and context["params"]["force"]:
            command.append("--force")
        if stage != "infer" and not context["params"]["reuse"]:
            command.append("--no-reuse")
        status = subprocess.run(command, check=False).returncode
        if status == BAD_INPUT:
            raise AirflowFailException("The config or the input is at fault, so a retry would not help.")
        if status != 0:
            raise RuntimeError(f"{stage} ended with status {status}.")

    for earlier, later in pairwise(run_stage.override(task_id=stage)(stage) for stage in STAGES):
        earlier >> later


intentgc_daily()
