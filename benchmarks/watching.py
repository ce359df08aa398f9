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


def watched(command: Sequence[object]) -> dict:
    """Return the seconds, each rank's CPU seconds, and the peak megabytes by the stage that was running."""
    peaks, stages, ranks, started = defaultdict(Counter), ["start"], Counter(), time.monotonic()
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
        while job.poll() is None:
            with suppress(psutil.Error):
                processes = [job, *job.children(recursive=True)]
                peaks[stages[-1]] |= memory_of(processes) + Counter(disk=size_of(Path(scratch)))
                for rank in (one for one in processes if role_of(one) == "rank"):
                    ranks[rank.environ()["RANK"]] = sum(rank.cpu_times()[:2])
            with suppress(psutil.TimeoutExpired):
                job.wait(2)
        seconds = time.monotonic() - started
    if job.returncode:
        raise subprocess.CalledProcessError(job.returncode, command)
    megabytes = {stage: {name: round(size / 2**20) for name, size in own.items()} for stage, own in peaks.items()}
    return {"seconds": seconds, "rank_cpu_seconds": dict(ranks), "megabytes": megabytes}


def role_of(process: psutil.Process) -> str:
    if process.name() == "java":
        return "java"
    return "rank" if "RANK" in process.environ() else "workers" if "daemon" in " ".join(process.cmdline()) else "other"


def memory_of(processes: Sequence[psutil.Process]) -> Counter:
    """Proportional set sizes, so that shared pages count once. The system can take back those of mapped `files`."""
    sizes = Counter()
    for process in processes:
        with suppress(psutil.Error, OSError):
            role = role_of(process)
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
