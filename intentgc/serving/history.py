"""Read a history that a caller gives, as the daily job would read the same events."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from zoneinfo import ZoneInfo

import numpy as np

from intentgc.config import Config
from intentgc.errors import InputError
from intentgc.paths.events import Events
from intentgc.utils.ragged import Ragged

Time = dt.datetime | dt.date | str | float
_LATEST_SECONDS = 1e11  # the year 5138; a larger number is in another unit


def read_history(
    history: Sequence[str],
    times: Sequence[Time] | None,
    types: Sequence[str] | None,
    now: float,
    nodes: Mapping[str, int],
    config: Config,
) -> Events:
    """Unknown items, and types that have no weight, are passed over. Without times, events are a second apart."""
    for name, given in (("times", times), ("types", types)):
        if given is not None and (isinstance(given, str) or len(given) != len(history)):
            raise InputError(f"`{name}` must be a list with an entry for each of the history's {len(history)} items.")
    items = np.array([nodes.get(str(item), -1) for item in history], np.int32)
    weights = _weights(types, len(items), config.interactions.weights)
    seconds = now - np.arange(len(items), 0, -1.0)
    if times is not None and config.interactions.time:
        seconds = np.array([seconds_of(time, config.timezone) for time in times], np.float64)
    kept = np.flatnonzero((items >= 0) & (weights > 0))
    kept = kept[np.argsort(seconds[kept], kind="stable")]
    return Events(
        Ragged.from_row(items[kept], weights[kept]), seconds[kept], np.array([seconds[kept].max(initial=now)])
    )


def seconds_of(time: Time, zone: str) -> float:
    """Seconds since 1970. A time that names no zone is in the config's."""
    try:
        if isinstance(time, np.datetime64):
            time = str(time.astype("datetime64[us]"))
        if isinstance(time, str):
            time = dt.datetime.fromisoformat(time)
        if isinstance(time, dt.date) and not isinstance(time, dt.datetime):
            time = dt.datetime.combine(time, dt.time())
        if isinstance(time, dt.datetime):
            return (time if time.tzinfo else time.replace(tzinfo=ZoneInfo(zone))).timestamp()
        if isinstance(time, numbers.Real) and math.fabs(time) < _LATEST_SECONDS:
            return float(time)
    except ValueError:
        pass
    raise InputError(f"{time!r} is not a time. Give a datetime, a date, ISO 8601 text or seconds since 1970.")


def _weights(types: Sequence[str] | None, count: int, by_type: Mapping[str, float]) -> np.ndarray:
    if types is None:
        return np.full(count, min(by_type.values(), default=1), np.float32)
    if not by_type:
        raise InputError("This model was trained without event types (interactions.type), so it takes no `types`.")
    plain = {_plain(name): weight for name, weight in by_type.items()}
    return np.array([plain.get(_plain(name), 0) for name in types], np.float32)


def _plain(name: object) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", str(name).strip().lower())
