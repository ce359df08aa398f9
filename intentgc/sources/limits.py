"""How input past a limit is named."""

from intentgc.config.sources import Limits
from intentgc.errors import InputError

PAST_LIMIT = "past limits."


def past_limit(name: str, limits: Limits) -> str:
    """A reason for rejecting a row that also stops the run."""
    return f"{PAST_LIMIT}{name} ({getattr(limits, name):,})"


def too_long(place: str, limits: Limits) -> InputError:
    return InputError(f"{place} has a row that is {past_limit('row_length', limits)}.")
