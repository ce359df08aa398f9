"""Helpers for building Spark expressions."""

from collections.abc import Callable

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F


def quoted(name: str) -> str:
    """A column name as SQL, whatever characters it holds."""
    return "`" + name.replace("`", "``") + "`"


def literal_pattern(text: str) -> str:
    """A regular expression for exactly `text`, valid in Java and in Python."""
    return "".join(f"\\x{ord(c):02x}" if c.isascii() else c for c in text)


def no_text() -> Column:
    return F.lit(None).cast("string")


def let(value: Column, body: Callable[[Column], Column]) -> Column:
    """`body(value)`, with `value` computed once however often the body uses it."""
    return F.transform(F.array(value), lambda bound: body(bound))[0]


def select_once(rows: DataFrame, *columns: Column | str) -> DataFrame:
    """Select columns so that each is computed once.

    After a plain `select`, Spark copies the expressions into each later filter and runs every copy.
    """
    return rows.select(F.inline(F.array(F.struct(*columns))))


def cast_within(number: Column, limit: float, kind: str) -> Column:
    """Cast a number, or text that is known to be one, if its size is below `limit`. Otherwise give null.

    A cast that overflows would fail in ANSI mode, and give a wrong value outside it.
    """
    size = F.abs(number.cast("double"))
    return F.when(size == 0, F.lit(0).cast(kind)).when(size < limit, number.cast(kind))  # 0e99 has too many digits


def as_bigint(number: Column) -> Column:
    return cast_within(number, 9e18, "bigint")


def clock_time(micros: Column) -> Column:
    """A time without a zone, from microseconds since 1970. The session's zone plays no part."""
    seconds = cast_within(micros, 1e17, "decimal(18)") / 10**6
    return F.expr("timestamp_ntz '1970-01-01'") + F.make_dt_interval(secs=seconds)
