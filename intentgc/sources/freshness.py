"""Notice a source whose rows have stopped arriving."""

import datetime as dt
from collections.abc import Mapping
from zoneinfo import ZoneInfo

from intentgc.config import Config
from intentgc.utils.dates import start_of

_WARN_AFTER_DAYS = 2
_NEWEST = ".newest"


def as_counts(newest: Mapping[str, dt.datetime | None]) -> dict[str, int]:
    """The time of each source's newest row, in epoch seconds, for the record of a run. 0 stands for no row."""
    return {key + _NEWEST: int(time.timestamp()) if time else 0 for key, time in newest.items()}


def stale_sources(counts: Mapping[str, int], date: dt.date, config: Config) -> dict[str, str]:
    """A sentence for each source whose newest row is too long before `date`."""
    days, start = config.gate.max_event_age_days or _WARN_AFTER_DAYS, start_of(date, config.timezone).timestamp()
    stale = {}
    for key, seconds in ((key.removesuffix(_NEWEST), n) for key, n in counts.items() if key.endswith(_NEWEST)):
        age = (start - seconds) / 86_400
        if age > days:
            found = f"its newest row is {age:.1f} days before {date}" if seconds else f"it has no row for {date}"
            stale[key] = f"The source {key} may have stopped arriving: {found}."
    return stale


def due_date(given: dt.date | None, settled: dt.date, config: Config) -> dt.date:
    """The date that events should reach. A date that is `settled` by the last event can never show them to be late."""
    if given is None and config.gate.max_event_age_days:
        return dt.datetime.now(ZoneInfo(config.timezone)).date()
    return settled
