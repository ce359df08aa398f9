"""Jobs on the cluster of scripts/cluster, and processes to watch and kill."""

import os
import signal
import subprocess
import time
from contextlib import contextmanager, suppress

import psutil

from intentgc.spark.submit import submit_flags
from tests.support import CUT, ROOT, clean_environment

SETTINGS = [
    "driver.host=127.0.0.1",
    "ui.enabled=false",
    "sql.shuffle.partitions=2",
    "databricks.delta.snapshotPartitions=1",
]


def submit_command(config, job="daily", settings=()):
    flags = [part for setting in (*SETTINGS, *settings) for part in ("--conf", f"spark.{setting}")]
    script = [str(ROOT / f"jobs/{job}.py"), "--config", config, "--date", str(CUT)]
    return ["spark-submit", "--master", "spark://127.0.0.1:7177", *flags, *submit_flags(), *script]


@contextmanager
def cluster(**environment):
    """Gives the two workers' processes."""
    command = [ROOT / "scripts/cluster", "sh", "-c", "echo $SPARK_WORKER_PIDS; read done || true"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, env=clean_environment(**environment), **pipes) as script:
        yield [psutil.Process(int(pid)) for pid in script.stdout.readline().split()]


@contextmanager
def running(command, log, **environment):
    with log.open("w") as file:
        process = psutil.Popen(command, env=clean_environment(**environment), stdout=file, stderr=file, cwd=log.parent)
    try:
        yield process
    finally:
        if process.poll() is None:
            signal_family(process, signal.SIGKILL)
        process.wait()


def wait_until(happened, process, log):
    deadline = time.monotonic() + 600
    while not happened():
        assert process.poll() is None, log.read_text()[-5000:]
        assert time.monotonic() < deadline
        time.sleep(0.02)


def signal_family(process, number):
    for member in (process, *process.children(recursive=True)):
        with suppress(ProcessLookupError):
            os.kill(member.pid, number)
