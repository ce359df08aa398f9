"""Progress of long work, as log records. The terminal turns them into a bar, and a log file into lines."""

import logging
import time
from typing import NamedTuple, Self

log = logging.getLogger(__name__)

_SECONDS_BETWEEN_REPORTS = 0.5


class Status(NamedTuple):
    title: str
    done: int
    total: int
    unit: str
    rate: float  # units a second
    finished: bool

    def __str__(self) -> str:
        left = (self.total - self.done) / self.rate if self.rate else None
        estimate = "" if left is None else f", at most {int(left // 60)}:{int(left % 60):02} left"
        return f"{self.title}: {self.done:,} of {self.total:,} {self.unit}, {self.rate:.1f} a second{estimate}"


def report(status: Status) -> None:
    log.debug("%s", status, extra={"status": status})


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
