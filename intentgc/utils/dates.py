"""Parse run dates, and find the moment at which one starts."""

import datetime as dt
from zoneinfo import ZoneInfo

from intentgc.errors import InputError

DateLike = dt.date | str | None


def parse_date(date: DateLike) -> dt.date | None:
    """Parse YYYY-MM-DD. Empty text means no date, since that is what an unset notebook widget or template gives."""
    if isinstance(date, dt.datetime):
        return date.date()
    if not isinstance(date, str):
        return date
    try:
        return dt.date.fromisoformat(date.strip()) if date.strip() else None
    except ValueError:
        raise InputError(f'The date must be written YYYY-MM-DD, not "{date}".') from None


def start_of(date: dt.date, zone: str) -> dt.datetime:
    return dt.datetime.combine(date, dt.time(), ZoneInfo(zone)).astimezone(dt.UTC)


def today(zone: str) -> dt.date:
    return dt.datetime.now(ZoneInfo(zone)).date()
