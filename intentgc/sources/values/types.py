"""Bring a column to one type, where files disagree on it or give only bytes."""

from collections.abc import Sequence

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import (
    ArrayType,
    BinaryType,
    DataType,
    DoubleType,
    FloatType,
    IntegralType,
    LongType,
    MapType,
    NullType,
    StringType,
    TimestampType,
)

from intentgc.sources.expressions import clock_time
from intentgc.sources.values.cell import Cell
from intentgc.sources.values.ids import has_lost_digits
from intentgc.sources.values.lists import as_text
from intentgc.spark.compat import is_valid_utf8, make_valid_utf8

_SAMPLE = 1000


def without_binary(cell: Cell, rows: DataFrame) -> Cell:
    """Read bytes as the text that they are, which some writers do not mark. If most are no text, give hex digits."""
    value, kind = cell.value, cell.type
    if isinstance(kind, ArrayType) and isinstance(kind.elementType, BinaryType):
        return Cell(F.transform(value, lambda one: make_valid_utf8(one.cast("string"))), ArrayType(StringType()))
    if isinstance(kind, MapType) and BinaryType() in (kind.keyType, kind.valueType):
        return Cell(value.cast("map<string,string>"), MapType(StringType(), StringType()))
    if not isinstance(kind, BinaryType):
        return cell
    text, digits = value.cast("string"), F.lower(F.hex(value))
    is_text = is_valid_utf8(text) & ~text.rlike(r"[\x00-\x08\x0e-\x1f]")
    sample = [row[0] for row in rows.where(value.isNotNull()).select(is_text).take(_SAMPLE)]
    return Cell(F.when(is_text, text).otherwise(digits) if sum(sample) > 0.9 * len(sample) else digits, StringType())


def common_type(types: Sequence[DataType]) -> DataType:
    """Choose a type that holds every value exactly. Spark's own choice would round ids, or fail on text."""
    known = [kind for kind in types if not isinstance(kind, NullType)]
    if len({kind.simpleString() for kind in known}) == 1:
        return known[0]
    return LongType() if known and all(isinstance(kind, IntegralType) for kind in known) else StringType()


def as_type(cell: Cell, kind: DataType) -> Column:
    """Convert to what `common_type` chose. Text is written so that the parsers read the same value from it."""
    if cell.type.simpleString() == kind.simpleString():
        return cell.value
    if isinstance(cell.type, NullType) or not isinstance(kind, StringType):
        return cell.value.cast(kind)
    if isinstance(cell.type, TimestampType):
        return F.concat(clock_time(F.unix_micros(cell.value)).cast("string"), F.lit("Z"))
    if isinstance(cell.type, FloatType | DoubleType):
        return F.when(has_lost_digits(cell), F.format_string("%.15E", cell.value)).otherwise(as_text(cell))
    return as_text(cell)
