"""Profile a file's columns from its first rows."""

import re
from collections import defaultdict
from dataclasses import dataclass

from pyspark.sql import SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from intentgc.config.sources import PLACEHOLDERS, Limits, Source
from intentgc.sources.columns import Part
from intentgc.sources.table import build_table, open_parts, wrap_read_errors
from intentgc.sources.values.ambiguity import formats_fitting_all
from intentgc.sources.values.cell import Cell
from intentgc.sources.values.lists import as_text
from intentgc.sources.values.numbers import parse_number
from intentgc.sources.values.times import order_evidence, parse_time
from intentgc.spark.frames import literal_frame

FILE_KEY = "FILE"  # stands for the config key in errors, there being no config yet
_ROWS = 10_000
_COLUMNS = 100
_PARSED_VALUES = 200
_VALUE_LENGTH = 500
_EMPTY = {"", "[]", "{}", *(placeholder.lower() for placeholder in PLACEHOLDERS)}


@dataclass(frozen=True)
class Profile:
    """One column's sampled cells, and the shares of them that parse as numbers and as times."""

    name: str
    cells: list[str | None]  # row by row; None if empty
    number_share: float
    time_share: float
    date_orders: list[str]  # that fit, if dates such as 01/02/2024 need one

    @property
    def values(self) -> list[str]:
        return [cell for cell in self.cells if cell is not None]

    @property
    def distinct(self) -> int:
        return len(set(self.values))


@dataclass(frozen=True)
class FileProfile:
    source: Source  # with `columns` if the file has no header
    columns: list[Profile]
    part: Part


def profile_file(spark: SparkSession, source: Source) -> FileProfile:
    with wrap_read_errors(source, FILE_KEY, Limits()):
        parts = open_parts(spark, source, FILE_KEY, [], Limits())
        if parts[0].delimiter and _is_data(list(parts[0].names)):
            source = source.model_copy(update={"columns": [f"column_{n + 1}" for n in range(len(parts[0].names))]})
            parts = open_parts(spark, source, FILE_KEY, [], Limits())
        names = [name for name in parts[0].names if name and parts[0].names.count(name) == 1][:_COLUMNS]
        table = build_table(parts, dict.fromkeys(names, FILE_KEY), optional=names)
        texts = [F.substring(as_text(cell), 1, _VALUE_LENGTH) for cell in table.cells.values()]
        rows = table.rows.where(F.col("parse_error").isNull()).select(*texts).limit(_ROWS).collect()
    cells = {name: [_unless_empty(row[position]) for row in rows] for position, name in enumerate(names)}
    return FileProfile(source, _profiles(spark, cells), parts[0])


def _is_data(header: list[str]) -> bool:
    return sum(bool(re.fullmatch(r"[\d.:/TZ +-]*\d[\d.:/TZ +-]*", name)) for name in header) > 0.3 * len(header)


def _unless_empty(text: str | None) -> str | None:
    return None if text is None or text.strip().lower() in _EMPTY else text.strip()


def _profiles(spark: SparkSession, cells: dict[str, list[str | None]]) -> list[Profile]:
    """Profile each column by running some of its values through the parsers that a run uses."""
    tried = []
    for name, column in cells.items():
        distinct = list(dict.fromkeys(filter(None, column)))
        tried += [{"name": name, "text": text} for text in distinct[:: len(distinct) // _PARSED_VALUES + 1]]
    cell = Cell(F.col("text"), StringType())
    parsed = literal_frame(spark, tried, "name string, text string").select(
        "name",
        parse_number(cell, None).isNotNull().alias("is_number"),
        parse_time(cell, "UTC", None, try_all_formats=True).isNotNull().alias("is_time"),
        order_evidence(cell).alias("orders"),
    )
    by_name = defaultdict(list)
    for row in parsed.collect():
        by_name[row.name].append(row)
    profiles = []
    for name, column in cells.items():
        rows = by_name[name]
        orders = [row.orders for row in rows if row.orders]
        fitting = formats_fitting_all(one.fit for one in orders) if any(one.ambiguous for one in orders) else []
        shares = [sum(row[flag] for row in rows) / max(len(rows), 1) for flag in ("is_number", "is_time")]
        profiles.append(Profile(name, column, shares[0], shares[1], fitting))
    return profiles
