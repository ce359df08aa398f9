"""Notice a source whose rows have stopped arriving."""

import datetime as dt
from collections.abc import Mapping

from intentgc.config import Config
from intentgc.utils.dates import start_of, today

_WARN_AFTER_DAYS = 2
_NEWEST = ".newest"


def as_counts(newest: Mapping[str, dt.datetime | None]) -> dict[str, int]:
    """Turn the time of each source's newest row into a count for the run's record: epoch seconds, or 0 for no row."""
    return {key + _NEWEST: int(time.timestamp()) if time else 0 for key, time in newest.items()}


def stale_sources(counts: Mapping[str, int], date: dt.date, config: Config) -> dict[str, str]:
    """Return a warning for each source whose newest row is too long before `date`."""
    days, start = config.gate.max_event_age_days or _WARN_AFTER_DAYS, start_of(date, config.timezone).timestamp()
    stale = {}
    for key, seconds in ((key.removesuffix(_NEWEST), n) for key, n in counts.items() if key.endswith(_NEWEST)):
        age = (start - seconds) / 86_400
        if age > days:
            found = f"its newest row is {age:.1f} days before {date}" if seconds else f"it has no row for {date}"
            stale[key] = f"The source {key} may have stopped arriving: {found}."
    return stale


def due_date(given: dt.date | None, run_date: dt.date, config: Config) -> dt.date:
    """Return the date against which the age of the newest event is measured.

    A run date that is not `given` follows the last event, and so could never show it to be old. The gate then uses
    today.
    """
    if given is None and config.gate.max_event_age_days:
        return today(config.timezone)
    return run_date
