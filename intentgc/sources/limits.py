"""Messages for input that exceeds one of the config's `limits`."""

from intentgc.config.sources import Limits
from intentgc.errors import InputError

PAST_LIMIT = "past limits."


def past_limit(name: str, limits: Limits) -> str:
    """Word the reason for rejecting a row that exceeds a limit. Any such row stops the run."""
    return f"{PAST_LIMIT}{name} ({getattr(limits, name):,})"


def too_long(location: str, limits: Limits) -> InputError:
    return InputError(f"{location} has a row that is {past_limit('row_length', limits)}.")


def too_large(location: str, limits: Limits) -> InputError:
    return InputError(f"{location}, once unpacked, is {past_limit('unpacked_size', limits)}. Split it into several.")
