"""Split JSON that does not have one object on each line: an array, or objects that are indented or back to back."""

import json
import re
from collections.abc import Iterator
from typing import IO

from intentgc.config.sources import Limits
from intentgc.errors import InputError
from intentgc.sources.files.json_lines import SECOND_OBJECT, STRING
from intentgc.sources.limits import past_limit, too_long

_CHUNK = 2**20
_BETWEEN = re.compile(r"[\s,\[\]\ufeff]*")
_NEXT_OBJECT = re.compile(r"(?:(?<=\})\s*|[\r\n])(?=\{)")
_DECODER = json.JSONDecoder(strict=False, parse_int=str)  # Python refuses to convert very long integers


def is_json_stream(head: str) -> bool:
    if re.match(r"\s*(?:\[\s*[{\]]|\[\s*\[\s*\{|\{\s*[\r\n])", head):
        return True
    if not re.match(r'\s*\{\s*"', head):
        return False
    # A line that ends with a comma goes on in the next one.
    lines = (line for line in re.split(r"[\r\n]+", head) if re.search(SECOND_OBJECT, line))
    return bool(re.match(r"\s*[^\r\n]*[,\[{] *[\r\n]+[ \t\"]", head)) or any(
        re.search(SECOND_OBJECT, re.sub(STRING, "", line)) for line in lines
    )


def split_objects(text: IO[str], name: str, limits: Limits) -> Iterator[str]:
    """Yield each object as it is written. A broken one is yielded too, to be rejected, unless it is in an array."""
    held, start, open_arrays, is_whole = "", 0, 0, False
    while True:
        between = _BETWEEN.match(held, start)
        assert between
        start, open_arrays = between.end(), open_arrays + between[0].count("[") - between[0].count("]")
        end, error = _end_of_value(held, start, name, limits)
        if (error or end == len(held)) and not is_whole and len(held) - start <= limits.row_length:
            more = text.read(max(_CHUNK, len(held) - start))
            held, start, is_whole = held[start:] + more, 0, not more
            continue
        if start == len(held):
            break
        if error and not is_whole and (end > len(held) - len("false") or error.startswith("Unterminated")):
            raise too_long(name, limits)
        if error and open_arrays:
            raise InputError(f"{name} is not valid JSON at {held[max(start, end - 60) : end + 20]!r}. Export it again.")
        end = _end_of_damage(held, start, end) if error else end
        if end - start > limits.row_length:
            raise too_long(name, limits)
        yield held[start:end]
        start = end
    if open_arrays > 0:
        raise InputError(f"{name} is cut short, since its JSON array is not closed. Export it again.")


def _end_of_value(held: str, start: int, name: str, limits: Limits) -> tuple[int, str | None]:
    """Find where a value ends, or else where and why it cannot be read."""
    try:
        return _DECODER.raw_decode(held, start)[1], None
    except json.JSONDecodeError as error:
        return error.pos, error.msg
    except RecursionError:
        raise InputError(f"{name} has a row that is {past_limit('nesting', limits)}.") from None


def _end_of_damage(held: str, start: int, noticed: int) -> int:
    """Find where the next object starts. After a record that was cut short, that is near where it was noticed."""
    following = _NEXT_OBJECT.search(held, start + 1)
    ends = [following.start() if following else len(held), held.find('{"', max(start + 1, noticed - 2), noticed + 2)]
    return min(end for end in ends if end > start)
