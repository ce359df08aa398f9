"""What a command shows while it runs: progress on a terminal, plain lines elsewhere, and Spark's noise in a file."""

import datetime as dt
import logging
import os
import re
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TextColumn
from rich.table import Table
from rich.text import Text

from intentgc.utils.machine import cache_folder
from intentgc.utils.progress import Status, report

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from intentgc.config import Config

_LOGS_KEPT = 50
_LONGEST_SILENCE = 65  # seconds; within a stage, the package itself logs a line each minute
_SLOW_SPARK_STAGE = 3  # seconds
# Control codes, the codes that reverse the direction of the text after them, and halves of surrogate pairs.
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_BREAKS = re.compile(r"[\t\n\r\u2028\u2029]+")
_LONGEST_VALUE, _LONGEST_LINE, _MOST_LINES = 200, 4000, 1000


def plain(message: object) -> Text:
    """Make a message of any number of lines safe to print. Rich reads no markup in it."""
    lines = ("" if message is None else str(message)).split("\n")
    if len(lines) > _MOST_LINES:
        lines = [*lines[: _MOST_LINES // 2], "...", *lines[-_MOST_LINES // 2 :]]
    return Text("\n".join(_CONTROL.sub("?", _shortened(line, _LONGEST_LINE)) for line in lines))


def one_line(value: object, longest: int = _LONGEST_VALUE) -> str:
    """Make a title, an id or any other text of the user's safe to print, on one line of bounded length."""
    return _CONTROL.sub("?", _shortened(_BREAKS.sub(" ", "" if value is None else str(value)), longest))


def _shortened(text: str, longest: int) -> str:
    """Cut out the middle, since the end of a message often has its point."""
    half = (longest - 3) // 2
    return text if len(text) <= longest else f"{text[:half]}...{text[-half:]}"


def print_table(title: str, columns: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    heading = Text(one_line(title, 2 * _LONGEST_VALUE))
    console = Console(width=None if sys.stdout.isatty() else 160)
    width = min(heading.cell_len, console.width)
    table = Table(title=heading, title_justify="left", title_style="bold", box=box.SIMPLE_HEAD, min_width=width)
    for position, name in enumerate(columns):
        numeric = bool(rows) and all(isinstance(row[position], int | float | None) for row in rows)
        table.add_column(Text(one_line(name)), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(one_line(f"{cell:.4f}" if isinstance(cell, float) else cell)) for cell in row))
    console.print(table)


@cache
def log_file() -> Path:
    """Choose this process's log file, and remove the oldest ones."""
    folder = cache_folder("logs")
    for old in sorted(folder.iterdir())[:-_LOGS_KEPT]:
        old.unlink(missing_ok=True)
    return folder / f"{dt.datetime.now(dt.UTC):%Y%m%dT%H%M%S}-{os.getpid()}.log"


@contextmanager
def showing_logs() -> Iterator[None]:
    """Send the package's log to the terminal and to the log file while the block runs."""
    logger = logging.getLogger("intentgc")
    handlers = [_Bars() if sys.stderr.isatty() else _Lines(), _DetailFile()]
    logger.setLevel(logging.DEBUG)
    logger.propagate = False
    logger.handlers = list(handlers)
    try:
        yield
    finally:
        logger.handlers, logger.propagate = [], True
        logger.setLevel(logging.NOTSET)
        for handler in handlers:
            handler.close()


@contextmanager
def spark_for(config: "Config", is_small: bool | None = None) -> Iterator["SparkSession"]:
    """Open a session for a command, with Spark's own output in the log file, and progress for its slow stages.

    `is_small` is as for `start_session`, and by default follows the size of the config's sources.
    """
    from intentgc.sources.sizes import has_small_sources
    from intentgc.spark.session import session_for

    is_small = has_small_sources(config) if is_small is None else is_small
    with session_for(config.spark, None, log_file(), is_small) as spark:
        # PySpark prints each failed query as JSON, also when the failure is handled.
        for name in ("DataFrameQueryContextLogger", "SQLQueryContextLogger"):
            logging.getLogger(name).disabled = True
        stop = threading.Event()
        watcher = threading.Thread(target=_watch_stages, args=(spark, stop), daemon=True)
        watcher.start()
        try:
            yield spark
        finally:
            stop.set()
            watcher.join()


def _watch_stages(spark: "SparkSession", stop: threading.Event) -> None:
    """Report the tasks of any Spark stage that takes more than a few seconds."""
    from intentgc.spark.compat import is_connect

    if is_connect(spark):  # which has no status tracker
        return
    tracker, started = spark.sparkContext.statusTracker(), dict[int, float]()
    while not stop.wait(1):
        try:
            stages = [info for stage in tracker.getActiveStageIds() if (info := tracker.getStageInfo(stage))]
        except Exception:  # the JVM is gone, and the main thread will say so
            return
        now = time.monotonic()
        started = {info.stageId: started.get(info.stageId, now) for info in stages}
        slowest = min(stages, key=lambda info: started[info.stageId], default=None)
        if slowest is None or now - started[slowest.stageId] < _SLOW_SPARK_STAGE:
            report(Status("Spark", 0, 0, "tasks", 0.0, True))
        else:
            rate = slowest.numCompletedTasks / (now - started[slowest.stageId])
            report(Status("Spark", slowest.numCompletedTasks, slowest.numTasks, "tasks", rate, False))


class _Lines(logging.Handler):
    """Print messages as plain lines, and progress only now and then. For pipes and schedulers' logs."""

    def __init__(self) -> None:
        super().__init__()
        self._stream, self._last_line = sys.stderr, time.monotonic()

    def emit(self, record: logging.LogRecord) -> None:
        status = getattr(record, "status", None)
        due = status and not status.finished and time.monotonic() - self._last_line > _LONGEST_SILENCE
        if due or record.levelno >= logging.INFO:
            self._last_line = time.monotonic()
            print(_line(record).plain, file=self._stream, flush=True)


class _Bars(logging.Handler):
    """Print messages above progress bars. For a terminal."""

    def __init__(self) -> None:
        super().__init__()
        columns = (BarColumn(bar_width=20), TextColumn("{task.description}", markup=False))
        self._progress = Progress(
            *columns, console=Console(file=sys.stderr), transient=True, redirect_stdout=False, redirect_stderr=False
        )
        self._tasks: dict[tuple[str, str], TaskID] = {}

    def emit(self, record: logging.LogRecord) -> None:
        status = getattr(record, "status", None)
        if record.levelno >= logging.INFO and not getattr(record, "is_progress", False):
            self._progress.console.print(_line(record), soft_wrap=True)
        elif status and not status.finished:
            if status.key not in self._tasks:
                self._tasks[status.key] = self._progress.add_task("")
                self._progress.start()
            self._progress.update(
                self._tasks[status.key],
                description=one_line(status),
                completed=status.done,
                total=status.total or None,
            )
        elif status and status.key in self._tasks:
            self._progress.remove_task(self._tasks.pop(status.key))
            if not self._tasks:
                self._progress.stop()

    def close(self) -> None:
        if self._tasks:
            self._progress.stop()
        super().close()


class _DetailFile(logging.Handler):
    """Append every message, with any traceback, to the log file."""

    def emit(self, record: logging.LogRecord) -> None:
        if not getattr(record, "status", None):
            with suppress(OSError), log_file().open("a", encoding="utf-8") as file:  # a full disk is reported elsewhere
                print(_CONTROL.sub("?", self.format(record)), file=file)


def _line(record: logging.LogRecord) -> Text:
    line = Text(time.strftime("%H:%M:%S ", time.localtime(record.created)), style="dim")
    warning = record.levelno >= logging.WARNING
    message = one_line(record.getMessage(), _LONGEST_LINE)
    return Text.assemble(line, Text("Warning: " if warning else "", style="yellow"), message)
