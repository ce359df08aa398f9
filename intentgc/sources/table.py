"""Open a source of any kind as a table of the columns that the config names."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import DataType, StringType

from intentgc.config.sources import Limits, Source
from intentgc.errors import InputError
from intentgc.sources.columns import Part, find_column
from intentgc.sources.expressions import no_text
from intentgc.sources.files.excel import excel_part
from intentgc.sources.files.file import File
from intentgc.sources.files.listing import Listing
from intentgc.sources.files.parquet import read_parquet
from intentgc.sources.files.text import text_parts
from intentgc.sources.inputs import Frames
from intentgc.sources.limits import too_long
from intentgc.spark.compat import SPARK_ERRORS
from intentgc.spark.frames import union_all

# Failures that the input causes. Any other, such as a lost executor, is no reason for exit status 2.
_UNREADABLE = re.compile(
    r"(?:\[(?:FAILED_READ_FILE|CANNOT_READ_FILE_FOOTER|CANNOT_MERGE_SCHEMAS|PARQUET_TYPE_ILLEGAL"
    r"|TABLE_OR_VIEW_NOT_FOUND|REQUIRES_SINGLE_PART_NAMESPACE|PARSE_SYNTAX_ERROR|INVALID_IDENTIFIER"
    r"|PATH_NOT_FOUND|COLUMN_ALREADY_EXISTS|DELTA_MISSING_DELTA_TABLE|DELTA_TABLE_NOT_FOUND)\b"
    r"|(?:EOF|Zip|FileNotFound|AccessDenied|AccessControl|UnsupportedFileSystem|URISyntax|Checksum)Exception"
    r"|not a gzip file|incorrect header check|invalid (?:stored |block |code |distance )"
    r"|Illegal file pattern|Class \S+FileSystem not found).*"
)


@dataclass(frozen=True)
class Cell:
    """A source's column with its type, which decides how the values are read."""

    value: Column
    type: DataType

    @property
    def is_text(self) -> bool:
        return isinstance(self.type, StringType)


@dataclass(frozen=True)
class Table:
    rows: DataFrame  # file, record, parse_error, and the columns behind `cells`
    location: str
    cells: Mapping[str, Cell]  # by the config's name for the column
    delimiters: frozenset[str]


@contextmanager
def wrap_read_errors(source: Source, key: str, limits: Limits) -> Iterator[None]:
    """Turn Spark's failures to read a source into errors that name it."""
    location = source.path or source.table or f"The {key} DataFrame"
    try:
        yield
    except SPARK_ERRORS as error:
        if "exceeds the maximum number of characters" in str(error):
            raise too_long(location, limits) from None
        if causes := _UNREADABLE.findall(str(error)):
            setting = f"{key}.table" if source.table else f"{key}.path"
            raise InputError(f"Cannot read {location} ({setting}): {' '.join(dict.fromkeys(causes))[:600]}") from None
        raise


def open_parts(spark: SparkSession, source: Source, key: str, wanted: Collection[str], limits: Limits) -> list[Part]:
    """Open the parts of a file, folder or table. The `wanted` column names help to find a header."""
    if source.table:
        return [_typed_part(spark.table(source.table), source.table)]
    if not source.path:
        raise InputError(f"{key} needs a path or a table.")
    listing = Listing(spark, source.path, key)
    if source.format in (None, "delta") and (tables := listing.delta_tables() or (source.format and listing.roots)):
        return [_typed_part(spark.read.format("delta").load(table), source.path) for table in tables]
    first = next(listing.files(), None)
    if first is None:
        raise InputError(f"{source.path} is empty ({key}.path).")
    form = source.format or _binary_format(first)
    if form == "parquet":
        return [_typed_part(read_parquet(spark, listing.roots, first), source.path)]
    if form == "xlsx":
        return [excel_part(spark, file, source, key, wanted, limits) for file in listing.files()]
    return text_parts(spark, list(listing.files()), source, key, wanted, limits)


def open_table(
    spark: SparkSession,
    source: Source,
    key: str,
    wanted: Mapping[str, str],
    limits: Limits,
    optional: Collection[str] = (),
    frames: Frames | None = None,
) -> Table:
    """Open the `wanted` columns, each mapped to the config key that names it. `optional` ones may be absent."""
    if frames and key in frames:
        parts = [_typed_part(frames[key], f"The {key} DataFrame")]
    else:
        parts = open_parts(spark, source, key, wanted, limits)
    return build_table(parts, wanted, optional)


def build_table(parts: Sequence[Part], wanted: Mapping[str, str], optional: Collection[str] = ()) -> Table:
    rows = union_all([_select_columns(part, wanted, optional) for part in parts])
    fields = rows.schema.fields[: len(wanted)]
    cells = {name: Cell(F.col(f.name), f.dataType) for name, f in zip(wanted, fields, strict=True)}
    location = parts[0].location + (" (or a file beside it)" if len(parts) > 1 else "")
    return Table(rows, location, cells, frozenset(part.delimiter for part in parts if part.delimiter))


def _select_columns(part: Part, wanted: Mapping[str, str], optional: Collection[str]) -> DataFrame:
    found = {name: find_column(part, name, key, name not in optional) for name, key in wanted.items()}
    columns = {name: no_text() if column is None else column for name, column in found.items()}
    # Columns go by position from here on, so no name of the user's can clash with ours.
    values = [column.alias(f"c{position}") for position, column in enumerate(columns.values())]
    if "record" in part.rows.columns:
        return part.rows.select(*values, "file", "record", "parse_error")
    named = F.struct(*[column.alias(name) for name, column in columns.items()])
    record = F.to_json(named, {"timeZone": "UTC", "ignoreNullFields": "false"})
    file = F.lit(part.location).alias("file")
    return part.rows.select(*values, file, record.alias("record"), no_text().alias("parse_error"))


def _typed_part(rows: DataFrame, location: str) -> Part:
    renamed = rows.toDF(*[f"given{position}" for position in range(len(rows.columns))])
    return Part(renamed, location, rows.columns, lambda position: F.col(f"given{position}"))


def _binary_format(file: File) -> str | None:
    if file.path.lower().endswith((".xlsx", ".xlsm")):
        return "xlsx"
    is_named = file.path.lower().endswith(".parquet") and not file.on_disk  # which spares a job
    return "parquet" if is_named or file.head(4) == b"PAR1" else None
