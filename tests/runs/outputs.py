"""Small outputs. Each Delta table that a test touches costs several Spark jobs, so these have as few as possible."""

import datetime as dt
import shutil
from pathlib import Path

import intentgc
from intentgc.runs.run import Run
from intentgc.storage.schema import METRICS
from tests.support import CUT

EARLIER, LATER = CUT - dt.timedelta(5), CUT + dt.timedelta(1)


def copy_output(config, folder, *tables):
    """Copy an output's files, its `runs` and `metrics`, and the named tables. Returns the config of the copy."""
    for name in ("files", "runs", "metrics", *tables):
        shutil.copytree(Path(config.output, name), folder / "output" / name)
    return intentgc.load_config(config, output=str(folder / "output"))


def attempt(spark, config, date):
    """A run that has written one row of metrics, and is ready to publish."""
    run = Run(spark, config, date)
    with run.stage("prepare"):
        run.write(METRICS, spark.sql("SELECT 'test' AS split, 'm' AS model, 'n' AS metric, 1.0 AS value"))
    return run


def published_id(spark, config):
    return intentgc.read("metrics", config, spark).first().run_id
