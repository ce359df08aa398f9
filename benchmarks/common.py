"""What the benchmarks share: the result as JSON, with the hardware beside it."""

import json
import os
import platform
from pathlib import Path


def report(result: dict) -> None:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    hardware = {
        "processor": names[0].partition(": ")[2] if names else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30),
    }
    print(json.dumps(result | {"hardware": hardware}, indent=1, default=str))
