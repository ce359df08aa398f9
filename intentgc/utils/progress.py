"""Progress of long work, as log records. The terminal turns them into bars, and a log gets a line a minute."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple, Self

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_REPORTS = 0.5
_SECONDS_BETWEEN_LINES = 60
_SECONDS = "seconds"
_running: dict[tuple[str, str], "Status"] = {}  # the latest status of each piece of work that has not finished


class Status(NamedTuple):
    title: str
    done: int
    total: int
    unit: str
    rate: float  # units a second
    finished: bool

    @property
    def key(self) -> tuple[str, str]:
        """What tells pieces of work apart. A stage's clock and its steps have one title."""
        return self.title, self.unit

    def __str__(self) -> str:
        if self.unit == _SECONDS:
            estimate = f", about {_clock(self.total - self.done)} left" if self.total > self.done else ""
            return f"{self.title}: {_clock(self.done)} so far{estimate}"
        counted = f"{self.title}: {self.done:,} of {self.total:,} {self.unit}"
        if not self.rate:
            return counted
        return f"{counted}, {self.rate:.1f} a second, at most {_clock((self.total - self.done) / self.rate)} left"


def _clock(seconds: float) -> str:
    return f"{int(seconds // 60)}:{int(seconds % 60):02}"


def report(status: Status) -> None:
    if status.finished:
        _running.pop(status.key, None)
    else:
        _running[status.key] = status
    log.debug("%s", status, extra={"status": status})


@contextmanager
def ticking(title: str, expected_seconds: float | None) -> Iterator[None]:
    """Report the time that a block has taken and has left, and log a line about all running work each minute."""
    started, stop = time.monotonic(), threading.Event()

    def status(finished: bool) -> Status:
        return Status(title, int(time.monotonic() - started), int(expected_seconds or 0), _SECONDS, 1.0, finished)

    def tick() -> None:
        logged = started
        while not stop.wait(_SECONDS_BETWEEN_REPORTS):
            report(status(False))
            if time.monotonic() - logged >= _SECONDS_BETWEEN_LINES:
                logged = time.monotonic()
                log.info("%s", "; ".join(map(str, list(_running.values()))), extra={"is_progress": True})

    thread = threading.Thread(target=tick, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()
        for unfinished in [status(False), *_running.values()]:  # a rank that was killed has not said so
            report(unfinished._replace(finished=True))


class Meter:
    """Count the work done, and report it at intervals and on leaving the `with` block."""

    def __init__(self, title: str, total: int, unit: str, done: int = 0) -> None:
        self._status = Status(title, done, total, unit, 0.0, False)
        self._first = done
        self._started = self._reported = time.monotonic()

    def advance(self) -> None:
        now, done = time.monotonic(), self._status.done + 1
        self._status = self._status._replace(done=done, rate=(done - self._first) / max(now - self._started, 1e-9))
        if now - self._reported >= _SECONDS_BETWEEN_REPORTS:
            self._reported = now
            report(self._status)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        report(self._status._replace(finished=True))
