"""Shards: the ranges of users that a rank holds one at a time."""

import math

_EVENTS_OF_A_USER = 20


def count_shards(users: int, events: int, most_users: int) -> int:
    """Longer histories make a shard smaller, but only down to a twentieth, since validation reads the first shard."""
    by_events = min(events / _EVENTS_OF_A_USER, users * _EVENTS_OF_A_USER)
    return min(users, math.ceil(max(users, by_events) / most_users))
