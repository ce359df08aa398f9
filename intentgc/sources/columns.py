"""Find the config's column names among a source's own."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DataType, MapType, StringType, StructType

from intentgc.errors import InputError
from intentgc.sources.expressions import let, select_once
from intentgc.spark.compat import nullif

_SHOWN_NAMES = 40


@dataclass(frozen=True)
class Part:
    """Rows that have the same columns: a table, or the files of one layout.

    The rows of a text file also have `file`, `record` (the row as read) and `parse_error` (why it is unreadable).
    """

    rows: DataFrame
    location: str
    names: Sequence[str]
    column: Callable[[int], Column]  # by position in `names`
    delimiter: str | None = None


def normalize_name(name: str) -> str:
    """Normalize a column name, so that "User Id ", "userId" and "user_id" are equal."""
    return re.sub(r"[\s_-]+", "", unicodedata.normalize("NFKC", name).casefold())


def find_column(part: Part, name: str, key: str, required: bool = True) -> Column | None:
    """Find the column or nested field `name`, which the config gives under `key`."""
    steps = [name] if _position(name, part.names, part.location, key) is not None else name.split(".")
    position = _position(steps[0], part.names, part.location, key)
    column = None if position is None else part.column(position)
    if column is not None and len(steps) > 1:
        kind = part.rows.select(column).schema[0].dataType
        column = _nested(column, kind, steps[1:], part.location, key)
        # No schema lists the keys of maps and JSON, so a key counts as missing if no row has a value for it.
        is_unproven = required and isinstance(kind, StringType | MapType)
        if column is not None and is_unproven and not _has_values(part.rows, column):
            column = None
    if column is None and required:
        shown = ", ".join(known[:60] for known in part.names[:_SHOWN_NAMES] if known) or "none"
        advice = ""
        if part.delimiter and any(re.fullmatch(r"[\d.:/ -]+", known) for known in part.names):
            advice = " If it has no header, name its columns under the key `columns`."
        elif part.delimiter and len(part.names) == 1:
            advice = " If its fields are not split, set the key `delimiter`."
        raise InputError(f'{part.location} has no column "{name}" ({key}). Its columns are: {shown}.{advice}')
    return column


def _position(name: str, names: Sequence[str], location: str, key: str) -> int | None:
    exact = [position for position, known in enumerate(names) if known == name]
    found = exact or [position for position, known in enumerate(names) if normalize_name(known) == normalize_name(name)]
    if len(found) > 1:
        raise InputError(
            f'{location} has several columns that "{name}" could mean ({key}): '
            f"{', '.join(names[position] for position in found)}."
        )
    return found[0] if found else None


def _nested(column: Column, kind: DataType, steps: list[str], location: str, key: str) -> Column | None:
    if not steps:
        return column
    if isinstance(kind, StringType):
        return _in_json(column, steps)
    if isinstance(kind, MapType):
        return _nested(F.try_element_at(column, F.lit(steps[0])), kind.valueType, steps[1:], location, key)
    struct = kind.elementType if isinstance(kind, ArrayType) else kind
    if not isinstance(struct, StructType) or (position := _position(steps[0], struct.names, location, key)) is None:
        return None
    field = struct[position]
    inner = ArrayType(field.dataType) if isinstance(kind, ArrayType) else field.dataType
    return _nested(column.getField(field.name), inner, steps[1:], location, key)


def _in_json(text: Column, steps: list[str]) -> Column:
    """A field of a JSON object, or the list of that field of each object in a list."""

    def field(value: Column) -> Column:
        return F.try_element_at(F.from_json(value, "map<string,string>"), F.lit(steps[0]))

    def step(value: Column) -> Column:
        listed = F.array_compact(F.transform(F.from_json(value, "array<string>"), field))
        return F.when(value.startswith("["), nullif(F.to_json(listed), "[]")).otherwise(field(value))

    return _in_json(let(text, step), steps[1:]) if steps else text


def _has_values(rows: DataFrame, column: Column) -> bool:
    return not select_once(rows, column.alias("value")).where(F.col("value").isNotNull()).isEmpty()
