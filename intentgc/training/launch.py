"""Run the ranks under TorchDistributor, on the driver or in barrier mode on executors."""

import io
import json
import logging
import os
import sys
import tempfile
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Self, TextIO

from pyspark import cloudpickle
from pyspark.ml.torch.distributor import TorchDistributor
from pyspark.sql import SparkSession

from intentgc.config.settings import Train
from intentgc.errors import InputError, IntentGCError, TrainingDiverged
from intentgc.model.folder import ModelFolder
from intentgc.node_store.scratch import executor_scratch, free_executor_scratch
from intentgc.spark.compat import is_local, setting, task_slots
from intentgc.storage.paths import StoragePath
from intentgc.training.job import LOG_PREFIX, TrainingJob
from intentgc.utils.machine import usable_cores
from intentgc.utils.progress import Status, report

log = logging.getLogger(__name__)

# Seconds. A new application's executors take a while to register, and then come close together.
_WAIT_FOR_FIRST, _WAIT_FOR_MORE = 60, 8
_JOB, _WANTED, _THREAD, _POLL_SECONDS = "job", "wanted", "intentgc-ranks", 0.1
_TASK_GPUS = "spark.task.resource.gpu.amount"
_IGNORE_TLS = "pytorch.spark.distributor.ignoreSsl"


class Ranks:
    """The ranks of one training job. Leaving the `with` block ends any that are still there."""

    def __init__(self, spark: SparkSession, settings: Train) -> None:
        self._spark, self._settings = spark, settings
        self._output, self._cleanup = _RankOutput(), ExitStack()
        self._waiting: tuple[Path, Future] | None = None  # the folder in which they look for the job, and their end

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def start(self) -> None:
        """Start ranks that run on the driver, so that they load torch while their input is still being made.

        Those on executors would keep Spark's slots from that work, and so start with their job.
        """
        if self._waiting or not placement(self._spark, self._settings)[0]:
            return
        threads = self._settings.threads or max(1, usable_cores() // self._settings.processes)
        folder = Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
        self._cleanup.enter_context(redirect_stdout(_ByThread(self._output, sys.stdout)))
        pool = self._cleanup.enter_context(ThreadPoolExecutor(1, _THREAD))
        (folder / _WANTED).touch()
        self._cleanup.callback((folder / _WANTED).unlink)
        self._waiting = folder, pool.submit(self._distributor(True, 0).run, _rank_on_driver, folder, threads)

    def run(self, job: TrainingJob) -> None:
        """Train, and return once the ranks have written the model folder."""
        self.start()
        with self._cleanup:
            raised = self._run_on_driver(job, *self._waiting) if self._waiting else self._run_on_executors(job)
        failures = [(job.failures / name).read_json() for name in job.failures.names()]
        failures.sort(key=lambda failure: failure["time"])
        if failures:  # the first is the cause; the others lost their connection to it
            kind = TrainingDiverged if failures[0]["diverged"] else IntentGCError
            raise kind("\n".join(f"Training failed in rank {f['rank']}:\n{f['text']}" for f in failures))
        if raised or not ModelFolder(job.model).is_finished():
            said = "\n".join(self._output.last_lines) or str(raised)[:2000]
            raise IntentGCError(
                f"A training rank died without a traceback: killed, or out of memory. The last output:\n{said}"
            )

    def _run_on_driver(self, job: TrainingJob, folder: Path, end: Future) -> BaseException | None:
        StoragePath(str(folder / _JOB)).write(cloudpickle.dumps(job))
        return end.exception()

    def _run_on_executors(self, job: TrainingJob) -> BaseException | None:
        spark, settings = self._spark, self._settings
        _, gpus = placement(spark, settings)
        refuse_unencrypted(spark, settings)
        require_slots(spark, settings.processes, gpus or 1)
        threads = settings.threads or max(1, int(setting(spark, "spark.task.cpus", "1")) // (gpus or 1))
        raised = None
        with redirect_stdout(self._output), redirect_stderr(self._output):
            distributor = self._distributor(False, gpus)
            try:
                with _ignoring_tls(distributor.spark, settings.allow_unencrypted):
                    distributor.run(_rank_on_executor, job, threads)
            except Exception as error:
                raised = error
        free_executor_scratch(spark)
        return raised

    def _distributor(self, on_driver: bool, gpus: int) -> TorchDistributor:
        with redirect_stderr(self._output):  # its logger keeps the stream that it finds
            distributor = TorchDistributor(self._settings.processes, local_mode=on_driver, use_gpu=gpus > 0)
        distributor.logger = log.getChild("distributor")
        distributor.logger.setLevel(logging.WARNING)
        return distributor


def placement(spark: SparkSession, settings: Train) -> tuple[bool, int]:
    """Decide whether the ranks run on the driver, and how many GPUs Spark gives each task, which runs a rank on each.

    On the driver the ranks find GPUs themselves. On executors, TorchDistributor hides all that Spark has not assigned.
    """
    gpus = 0 if settings.device == "cpu" else float(setting(spark, _TASK_GPUS, "0"))
    needs_cluster = settings.processes > 1 or (settings.device == "gpu" and gpus > 0)
    if settings.place == "driver" or (settings.place == "auto" and (is_local(spark) or not needs_cluster)):
        return True, 0
    if gpus == 0 and settings.device != "gpu":
        return False, 0
    if gpus < 1 or settings.processes % gpus:
        raise InputError(
            f"Ranks on executors get GPUs only if {_TASK_GPUS} is a whole number that divides train.processes, "
            f"and it is {gpus:g}. Change it, or set train.device: cpu or train.place: driver."
        )
    return False, int(gpus)


def refuse_unencrypted(spark: SparkSession, settings: Train) -> None:
    """On a cluster with TLS, ranks run on executors only if the user or the cluster's owner accepts plain traffic."""
    has_tls, is_ignored = (setting(spark, key).lower() == "true" for key in ("spark.ssl.enabled", _IGNORE_TLS))
    if has_tls and not (settings.allow_unencrypted or is_ignored):
        raise InputError(
            "This cluster has TLS (spark.ssl.enabled), but ranks on executors exchange weights and gradients "
            "unencrypted. To accept that, set train.allow_unencrypted: true. Or set train.place: driver."
        )


@contextmanager
def _ignoring_tls(spark: SparkSession, is_wanted: bool) -> Iterator[None]:
    """TorchDistributor takes this choice only from the session, which may be a caller's and is put back."""
    if not is_wanted:
        yield
        return
    before = setting(spark, _IGNORE_TLS)
    spark.conf.set(_IGNORE_TLS, "true")
    try:
        yield
    finally:
        if before:
            spark.conf.set(_IGNORE_TLS, before)
        else:
            spark.conf.unset(_IGNORE_TLS)


def require_slots(spark: SparkSession, processes: int, ranks_in_a_task: int = 1) -> None:
    """Refuse more ranks than the cluster has slots. Spark itself would wait ten minutes before failing."""
    if setting(spark, "spark.dynamicAllocation.enabled").lower() == "true":
        raise InputError("Ranks on executors need a fixed number of them. Turn off spark.dynamicAllocation.enabled.")
    slots, changed = 0, time.monotonic()
    while (now := task_slots(spark)) * ranks_in_a_task < processes:
        if now != slots:
            slots, changed = now, time.monotonic()
        if (slots and is_local(spark)) or time.monotonic() - changed > (_WAIT_FOR_MORE if slots else _WAIT_FOR_FIRST):
            raise InputError(
                f"train.processes is {processes}, but the cluster can run only {slots} tasks at once. "
                "Lower it, add executors, or set train.place: driver."
            )
        time.sleep(0.5)


def _rank_on_driver(folder: Path, threads: int) -> None:
    """TorchDistributor cannot stop a rank from another thread, so the rank ends itself once it is not wanted."""

    def end_when_unwanted() -> None:
        while (folder / _WANTED).exists():
            time.sleep(_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=end_when_unwanted, daemon=True).start()
    if Path("/sys/class/net/lo").exists():
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    run_rank = _load_worker()
    while not (folder / _JOB).exists():
        time.sleep(_POLL_SECONDS)
    run_rank(cloudpickle.loads((folder / _JOB).read_bytes()), folder, threads)


def _rank_on_executor(job: TrainingJob, threads: int) -> None:
    _load_worker()(job, executor_scratch(), threads)


def _load_worker() -> Callable[[TrainingJob, Path, int], None]:
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")  # huge pages shorten the time to reach rows of a large table
    from intentgc.training.worker import run_rank  # torch loads in the rank, and never in the driver

    return run_rank


class _ByThread(io.StringIO):
    """Passes on what the thread of TorchDistributor prints to one stream, and all else to another."""

    def __init__(self, of_ranks: TextIO, usual: TextIO) -> None:
        super().__init__()
        self._of_ranks, self._usual = of_ranks, usual

    def write(self, text: str) -> int:
        return (self._of_ranks if threading.current_thread().name.startswith(_THREAD) else self._usual).write(text)


class _RankOutput(io.StringIO):
    """Takes what TorchDistributor prints, and logs it."""

    def __init__(self) -> None:
        super().__init__()
        self.last_lines: deque[str] = deque(maxlen=30)
        self._unfinished = ""

    def write(self, text: str) -> int:
        *lines, self._unfinished = (self._unfinished + text).split("\n")
        for line in lines:
            try:
                level, message, status = json.loads(line.partition(LOG_PREFIX)[2])
            except ValueError:
                self.last_lines.append(line)
                log.debug("%s", line)
            else:
                if status:
                    report(Status(*status))
                else:
                    log.log(level, "%s", message)
        return len(text)
