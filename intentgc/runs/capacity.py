"""Refuse a run that cannot fit. The estimates of `runs.memory` err on the high side, so this counts the least need."""

import re
import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from pyspark.sql import SparkSession

from intentgc.config import Config
from intentgc.runs.memory import MB, Sizes, disk_mb, index_mb
from intentgc.runs.records import Records
from intentgc.spark.compat import is_local, setting
from intentgc.training.launch import placement
from intentgc.utils.machine import usable_memory

_LEAST_PROCESS_MB = 300
_LEAST_OVERHEAD_MB = 384  # Spark's own
_LEAST_SHARE_OF_OUTPUT = 0.25  # of the estimate, for a catalogue without attributes and with few events


def shortages(spark: SparkSession, config: Config, sizes: Sizes, tokens: int | None) -> Iterator[str]:
    """Say what cannot fit, and what to change. `tokens` are the rows of the embedding table, if the run trains one."""
    here, container = usable_memory() / MB, container_mb(partial(setting, spark))
    of_executor = here if is_local(spark) else container
    advice = "" if is_local(spark) else ", or raise spark.executor.memoryOverhead"
    if tokens is not None:
        # The weights, the best so far in half precision, and SGD's momentum. Adam keeps only one number for each row.
        copies = 1.5 if config.train.optimizer == "adam" else 2.5
        rank = _LEAST_PROCESS_MB + copies * tokens * config.model.width * 4 / MB
        on_driver, _ = placement(spark, config.train)
        needed, memory = (rank * config.train.processes, here) if on_driver else (rank, of_executor)
        if memory and needed > memory:
            yield (
                f"Training needs at least {needed:,.0f} MB of memory, and has {memory:,.0f}. Lower model.width, "
                f"features.max_item_ids, features.max_vocabulary or train.processes{'' if on_driver else advice}."
            )
    rules = config.recommend  # they may leave few items to index, and few users to list for
    needed = _LEAST_PROCESS_MB + 2 * index_mb(config, replace(sizes, items=0) if rules.where or rules.allow else sizes)
    if of_executor and needed > of_executor:
        yield (
            f"Building the index needs at least {needed:,.0f} MB of memory, and has {of_executor:,.0f}. "
            f"Lower recommend.index_memory_mb{advice}."
        )
    root = Records(config).root
    if config.files is None and root.on_plain_disk and (folder := root.local_path):
        free = shutil.disk_usage(next(one for one in folder.parents if one.exists())).free / MB
        if (needed := _LEAST_SHARE_OF_OUTPUT * disk_mb(config, sizes, with_lists=not rules.users)["output"]) > free:
            yield (
                f"The run needs at least {needed:,.1f} MB of disk for {config.output}, and has {free:,.1f}. "
                "Run `intentgc clean`, set `output` to a larger disk, or lower recommend.k or `window`."
            )


def container_mb(read: Callable[[str, str], str]) -> float | None:
    """The memory past which YARN or Kubernetes kills an executor. `read` gives a Spark setting, or a default."""
    master = read("spark.master", "")
    if not master.startswith(("yarn", "k8s")):
        return None
    heap, overhead, python = (
        _megabytes(read(f"spark.executor.{key}", "")) for key in ("memory", "memoryOverhead", "pyspark.memory")
    )
    heap, usual = heap or 1024, "0.1" if master == "yarn" else read("spark.kubernetes.memoryOverheadFactor", "0.4")
    factor = float(read("spark.executor.memoryOverheadFactor", usual))
    return heap + (overhead or max(_LEAST_OVERHEAD_MB, factor * heap)) + python


def _megabytes(text: str) -> float:
    """Read a size as Spark writes it. One that is not set is 0."""
    size = re.fullmatch(r"(\d+)([kmgt]?)b?", text.strip().lower())
    return int(size[1]) * 1024.0 ** ("kmgt".index(size[2] or "m") - 1) if size else 0
