"""What the benchmarks share: timing, scoring, and the result as JSON with the hardware beside it."""

import json
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

import numpy as np
import pandas as pd

import intentgc
from intentgc.runs.mirror import published_files

T = TypeVar("T")


def report(result: dict) -> None:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if line.startswith("model name")] if info.exists() else []
    hardware = {
        "processor": names[0].partition(": ")[2] if names else platform.processor(),
        "cores": os.cpu_count(),
        "memory_gb": round(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30),
    }
    print(json.dumps(result | {"hardware": hardware}, indent=1, default=str))


def timed(work: Callable[[], T]) -> tuple[float, T]:
    started = time.monotonic()
    result = work()
    return time.monotonic() - started, result


def timed_process(arguments: Sequence[object]) -> float:
    """Seconds from start to exit. Standard output is kept for the benchmark's result."""
    return timed(lambda: subprocess.run(list(map(str, arguments)), check=True, stdout=sys.stderr))[0]


def options(config: Path, output: Path, settings: Sequence[str] = ()) -> list[str]:
    return ["--config", str(config), "--output", str(output.absolute()), *(f"--set={one}" for one in settings)]


def command(name: str, config: Path, output: Path, settings: Sequence[str] = ()) -> list[str]:
    return [sys.executable, "-m", "intentgc", name, *options(config, output, settings)]


def generate(folder: Path, events: int, items: int | None = None) -> Path:
    """Write the generated shop with its extremes. Another process does it, so that its memory is given back."""
    code = f"import intentgc, sys; intentgc.generate_shop(sys.argv[1], {events}, extremes=True, items={items})"
    subprocess.run([sys.executable, "-c", code, folder], check=True)
    return folder / "config.yaml"


def timings_of(config: Path, output: Path) -> dict[str, float]:
    """Of the published run's stages and their parts."""
    _, stages = published_files(intentgc.load_config(config, output=str(output.absolute())), None)
    return {name: seconds for record in stages.values() for name, seconds in record.timings.items()}


def read_pairs(path: Path) -> pd.DataFrame:
    return pd.read_csv(path, dtype=str, keep_default_na=False)


def recall_at(k: int, lists: pd.DataFrame, test: pd.DataFrame) -> float:
    ranks = test.merge(lists[lists["rank"] <= k], how="left", on=["user_id", "item_id"])
    return float(ranks["rank"].notna().groupby(ranks.user_id).mean().mean())


def ndcg_at_10(lists: pd.DataFrame, test: pd.DataFrame) -> float:
    return ndcg_at(10, lists, test)


def ndcg_at(k: int, lists: pd.DataFrame, test: pd.DataFrame) -> float:
    """Over all test users; one without a list scores nothing."""
    ranks = test.merge(lists[lists["rank"] <= k], how="left", on=["user_id", "item_id"])
    found = (1 / np.log2(ranks["rank"] + 1)).groupby(ranks.user_id).sum()
    place = ranks.groupby("user_id").cumcount() + 1
    best = (1 / np.log2(place + 1)).where(place <= k).groupby(ranks.user_id).sum()
    return float((found / best).mean())
