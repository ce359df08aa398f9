"""Split JSON that does not have one object on each line: an array, or objects that are indented or back to back."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import IO

from intentgc.config.sources import Limits
from intentgc.errors import InputError
from intentgc.sources.files.json_lines import COMMA_BETWEEN, SECOND_OBJECT, STRING
from intentgc.sources.limits import past_limit, too_long

_CHUNK = 2**14  # small, since each of JSON's errors counts the lines before it
# What may stand between objects. A bracket opens an array only if an object follows, and not a word as in "[INFO]".
_BETWEEN = re.compile(r"(?:[\s,\]\0\ufeff]|\\n|\[(?=\s*(?:[\[\]{]|$)))*+")
_LONGEST_WORD = len("-Infinity")
_NEXT_OBJECT = re.compile(r"(?<=\})\s*(?=\{)|[\r\n](?=[^\s\]}])")
_DECODER = json.JSONDecoder(strict=False, parse_int=str)  # Python refuses to convert very long integers


def is_json_stream(head: str) -> bool:
    if re.match(r"\s*(?:\[\s*[{\]]|\[\s*\[\s*\{|\{\s*[\r\n])", head):
        return True
    if not re.match(r'\s*\{\s*"', head):
        return False
    goes_on = re.match(r'\s*[^\r\n]*[,\[{] *[\r\n]+[ \t"]', head)  # as a first line that ends with a comma does
    return bool(goes_on) or any(map(_has_second_object, re.split(r"[\r\n]+", head)))


def _has_second_object(line: str) -> bool:
    if re.search(SECOND_OBJECT, line) and re.search(SECOND_OBJECT, re.sub(STRING, "", line)):
        return True
    with suppress(ValueError, RecursionError):
        return bool(re.search(COMMA_BETWEEN, line)) and "{" in line[_DECODER.raw_decode(line.lstrip())[1] :]
    return False


def split_objects(text: IO[str], name: str, limits: Limits) -> Iterator[str]:
    """Yield each object as it is written. A broken one is yielded too, to be rejected, unless it is in an array."""
    held, start, open_arrays, is_whole = "", 0, 0, False
    while True:
        between = _BETWEEN.match(held, start)
        assert between
        end, error = _end_of_value(held, between.end(), name, limits)
        depth = max(0, open_arrays + between[0].count("[") - between[0].count("]"))
        if _may_go_on(held, end, error, in_array=depth > 0) and not is_whole:
            if len(held) - start > limits.row_length + _LONGEST_WORD:
                raise too_long(name, limits)
            more = text.read(max(_CHUNK, len(held) - start))
            held, start, is_whole = held[start:] + more, 0, not more
            continue
        start, open_arrays = between.end(), depth
        if start == len(held):
            break
        if error and open_arrays:
            raise InputError(f"{name} is not valid JSON at {held[max(start, end - 60) : end + 20]!r}. Export it again.")
        end = _end_of_damage(held, start, end) if error else end
        if end - start > limits.row_length:
            raise too_long(name, limits)
        yield held[start:end]
        start = end
    if open_arrays:
        raise InputError(f"{name} is cut short, since its JSON array is not closed. Export it again.")


def _may_go_on(held: str, end: int, error: str | None, in_array: bool) -> bool:
    """Whether more text could change how a value, or the damage in its place, is read."""
    if error is None:
        return end == len(held)
    is_cut = error.startswith("Unterminated") or len(held) - end < _LONGEST_WORD
    return is_cut or not (in_array or _NEXT_OBJECT.search(held, end))


def _end_of_value(held: str, start: int, name: str, limits: Limits) -> tuple[int, str | None]:
    """Find where a value ends, or else where and why it cannot be read."""
    try:
        return _DECODER.raw_decode(held, start)[1], None
    except json.JSONDecodeError as error:
        return error.pos, error.msg
    except RecursionError:
        raise InputError(f"{name} has a row that is {past_limit('nesting', limits)}.") from None


def _end_of_damage(held: str, start: int, noticed: int) -> int:
    """Find where the next object or line starts. After a record that was cut short, that is near the error."""
    following = _NEXT_OBJECT.search(held, start + 1)
    ends = [following.start() if following else len(held), held.find('{"', max(start + 1, noticed - 2), noticed + 2)]
    return min(end for end in ends if end > start)
