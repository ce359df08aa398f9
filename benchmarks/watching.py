"""Run a command, and record the peak memory of its processes and the peak size of Spark's local folder."""

import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter, defaultdict
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import psutil

_STAGE = re.compile(r" (\w+): started")


def watched(command: Sequence[object], most_seconds: float | None = None) -> dict:
    """Return the seconds, and the peak megabytes by the stage that was running. Past `most_seconds`, it is stopped."""
    peaks, stages, started = defaultdict(Counter), ["start"], time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        environment = os.environ | {"SPARK_LOCAL_DIRS": scratch, "TMPDIR": scratch}
        job = psutil.Popen(
            list(map(str, command)), stdout=sys.stderr, stderr=subprocess.PIPE, text=True, env=environment
        )

        def follow() -> None:
            for line in job.stderr:
                sys.stderr.write(line)
                stages.extend(_STAGE.findall(line))

        threading.Thread(target=follow, daemon=True).start()
        while job.poll() is None and time.monotonic() - started < (most_seconds or float("inf")):
            with suppress(psutil.Error):
                peaks[stages[-1]] |= memory_of([job, *job.children(recursive=True)]) + Counter(
                    disk=size_of(Path(scratch))
                )
            with suppress(psutil.TimeoutExpired):
                job.wait(3)
        seconds, is_finished = time.monotonic() - started, job.poll() is not None
        if not is_finished:
            for process in [*job.children(recursive=True), job]:
                process.kill()
    if is_finished and job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    megabytes = {stage: {name: round(size / 2**20) for name, size in own.items()} for stage, own in peaks.items()}
    return {"seconds": seconds, "is_finished": is_finished, "megabytes": megabytes}


def memory_of(processes: Sequence[psutil.Process]) -> Counter:
    """Proportional set sizes, so that shared pages count once. The system can take back those of mapped `files`."""
    sizes = Counter()
    for process in processes:
        with suppress(psutil.Error, OSError):
            is_worker = any("daemon" in part for part in process.cmdline())
            role = (
                "rank"
                if "RANK" in process.environ()
                else "java"
                if process.name() == "java"
                else "workers"
                if is_worker
                else "other"
            )
            rollup = Path(f"/proc/{process.pid}/smaps_rollup").read_text()
            found = {name: 1024 * int(size) for name, size in re.findall(r"(\w+): +(\d+) kB", rollup)}
            sizes.update({"whole": found.get("Pss", 0), "files": found.get("Pss_File", 0), role: found.get("Pss", 0)})
    return sizes


def size_of(folder: Path) -> int:
    total = 0
    for parent, _, names in os.walk(folder):
        for name in names:
            with suppress(OSError):  # Spark has just deleted it
                total += Path(parent, name).stat().st_size
    return total
