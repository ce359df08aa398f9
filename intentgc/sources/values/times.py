"""Times as people write them. Neither the session's zone nor the machine's locale plays a part."""

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import TimestampType

from intentgc.config.sources import TimeFormat
from intentgc.sources.expressions import as_bigint, cast_within, let
from intentgc.sources.values.ambiguity import evidence
from intentgc.sources.values.cell import Cell

# Anything outside is a placeholder, such as 0001-01-01 or 9999-12-31.
_SECONDS_OF_1901, _SECONDS_OF_2200 = -2_177_452_800, 7_258_118_400
_SERIAL_DAYS = (32_874, 54_789)  # 1990 to 2050, as a spreadsheet counts
_ORDERS = {"dmy": "$3-$2-$1", "mdy": "$3-$1-$2", "ymd": "$1-$2-$3"}
_MICROS = {"seconds": 10**6, "milliseconds": 1000}
_MONTHS = "jan,feb,mar,apr,may,jun,jul,aug,sep,oct,nov,dec"
_MONTH = f"({_MONTHS.replace(',', '|')})[a-z]*\\.?"
_DAY = r"(\d\d?)(?:st|nd|rd|th|\.)?"

_ISO = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(?:\.\d+)?"
_NUMBER = r"^-?\d{1,19}(?:\.\d*)?(?:[eE]\+?\d\d?)?$"
_COMPACT = r"^((?:19|20)\d\d)(\d\d)(\d\d)"
_NAMED_DATE = rf"(?i)^{_DAY}[ /-]?{_MONTH},?[ /-]?(\d{{4}}|\d\d)(?!\d)"
_NUMERIC_DATE = r"^(\d\d?)[/. -](\d\d?),?[/. -](\d{4}|\d\d)(?![\d:])"
_CLOCK = (
    r"(?i)^(\d{4})-(\d\d?)-(\d\d?)"
    r"(?:(?:T|,? (?:at )?)(\d\d?):(\d\d)(?::(\d\d)(?:[.,](\d{1,6})\d*)?)?)? ?([ap]m)?"
    r" ?(Z|UTC|GMT|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[a-z]+/[a-z_/-]+)?(?:\[[\w/+-]+\])?$"
)


def parse_time(cell: Cell, zone: str, time_format: TimeFormat | None, try_all_formats: bool) -> Column:
    """Parse a time, or give null. A time that names no zone is in `zone`.

    Without `try_all_formats` or a `time_format`, only epoch and full ISO times are read, because Spark takes a second
    to plan the other formats.
    """
    if isinstance(cell.type, TimestampType):
        return F.when(_is_plausible(cell.value), cell.value)
    text = _text(cell)
    parsed = [] if time_format in (*_MICROS, "excel") else [_parse_iso_or_epoch(text, zone)]
    if try_all_formats or time_format:
        parsed.append(_parse_other_formats(text, zone, time_format))
    return let(F.coalesce(*parsed), lambda time: F.when(_is_plausible(time), time))


def order_evidence(cell: Cell) -> Column:
    """Find which orders of day, month and year fit each value."""

    def try_orders(text: Column) -> Column:
        date = F.regexp_extract(text, _NUMERIC_DATE, 0)
        dates = F.array(*[_reorder(date, order) for order in _ORDERS])
        return evidence(text, list(_ORDERS), F.transform(dates, lambda one: _parse_ymd(one, "UTC")))

    could_be = _text(cell).rlike(r"^\D*\d\d?[/. -]")
    return F.when(could_be, let(_normalize(_text(cell)), try_orders))


def _text(cell: Cell) -> Column:
    return F.trim(cell.value.cast("string"))


def _is_plausible(time: Column) -> Column:
    return F.unix_seconds(time).between(_SECONDS_OF_1901, _SECONDS_OF_2200)


def _parse_iso_or_epoch(text: Column, zone: str) -> Column:
    return (
        F.when(text.rlike(r"^[1-9]\d{8,9}$"), F.timestamp_seconds(text.cast("bigint")))
        .when(text.rlike(r"^[1-9]\d{12}$"), F.timestamp_millis(text.cast("bigint")))
        .when(text.rlike(f"{_ISO}$"), F.try_to_timestamp(F.concat(text, F.lit(f" {zone}"))))
        .when(text.rlike(rf"{_ISO}(?:Z|[+-]\d\d:\d\d)$"), F.try_to_timestamp(text))
        .when(text.rlike(r"^\d{4}-\d\d-\d\d$"), F.try_to_timestamp(F.concat(text, F.lit(f" 0:0:0 {zone}"))))
    )


def _parse_other_formats(text: Column, zone: str, time_format: TimeFormat | None) -> Column:
    orders = [str(time_format)] if time_format in _ORDERS else list(_ORDERS)
    dated = let(_normalize(text), lambda normalized: _parse_first_ymd([_reorder(normalized, o) for o in orders], zone))
    number = F.regexp_replace(text, r"^(\d{5}),(?=\d+$)", "$1.")  # a spreadsheet's decimal comma
    count = F.when(number.rlike(_NUMBER), cast_within(number, 1e19, "decimal(30,10)"))
    if time_format == "excel":
        return F.coalesce(let(count, lambda days: _since_1900(days, zone)), dated)
    if time_format in _MICROS:
        return F.coalesce(F.timestamp_micros(as_bigint(count * _MICROS[time_format])), dated)

    def by_size(number: Column) -> Column:
        return F.coalesce(_since_1970(number), _since_1900(F.when(number.between(*_SERIAL_DAYS), number), zone))

    return F.coalesce(dated, let(count, by_size))


def _parse_first_ymd(texts: list[Column], zone: str) -> Column:
    return F.get(F.array_compact(F.transform(F.array(*texts), lambda text: _parse_ymd(text, zone))), 0)


def _since_1970(count: Column) -> Column:
    """Read an epoch time in seconds, milliseconds, microseconds or nanoseconds: whichever falls in 1973 to 2286."""
    micros = (
        F.when(count.between(10**8, 10**10), count * 10**6)
        .when(count.between(10**11, 10**13), count * 1000)
        .when(count.between(10**14, 10**16), count)
        .when(count >= 10**17, count / 1000)
    )
    return F.timestamp_micros(as_bigint(micros))


def _since_1900(days: Column, zone: str) -> Column:
    seconds = F.round(F.when(days.between(0, 10**6), days) * 86_400).cast("decimal(18,6)")
    clock = F.expr("timestamp_ntz '1899-12-30'") + F.make_dt_interval(secs=seconds)
    return F.try_to_timestamp(F.concat(clock.cast("string"), F.lit(f" {zone}")))


def _normalize(text: Column) -> Column:
    """Rewrite as y-m-d every date whose order is unambiguous."""
    text = F.regexp_replace(text, r"\h+", " ")
    text = F.regexp_replace(text, r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ", "")
    text = F.regexp_replace(text, rf"{_COMPACT}[T ]?(\d\d)(\d\d)(\d\d)(?!\d)", "$1-$2-$3 $4:$5:$6")
    text = F.regexp_replace(text, rf"{_COMPACT}[T ]?(\d\d)(\d\d)(?!\d)", "$1-$2-$3 $4:$5")
    text = F.regexp_replace(text, rf"{_COMPACT}(?:\.0$|(?!\d))", "$1-$2-$3")
    text = F.regexp_replace(text, r"^(\d{4})[/.年](\d\d?)[/.月](\d\d?)日?", "$1-$2-$3")
    text = F.regexp_replace(text, rf"(?i)^{_MONTH} {_DAY},? (\d{{4}})", "$2 $1 $3")

    def with_month_number(named: Column) -> Column:
        month = F.find_in_set(F.lower(F.regexp_extract(named, _NAMED_DATE, 2)), F.lit(_MONTHS))
        iso = F.concat(F.lit("$3-"), month.cast("string"), F.lit("-$1"))
        dated = _with_century(F.regexp_replace(named, F.lit(_NAMED_DATE), iso))
        return F.when(month > 0, dated).otherwise(named)

    return let(text, with_month_number)


def _reorder(text: Column, order: str) -> Column:
    return _with_century(F.regexp_replace(text, _NUMERIC_DATE, _ORDERS[order]))


def _with_century(text: Column) -> Column:
    recent = F.regexp_replace(text, r"^([0-6]\d-)", "20$1")
    return F.regexp_replace(recent, r"^([7-9]\d-)", "19$1")


def _parse_ymd(text: Column, zone: str) -> Column:
    """Read y-m-d, followed by any of a time of day, am or pm, and a zone."""

    def assemble(parts: Column) -> Column:
        day, hour, rest, half, named_zone = (parts[position] for position in range(5))
        hours = hour.cast("int")
        in_half = F.when(hours.between(1, 12), hours % 12 + (F.lower(half) == "pm").cast("int") * 12)
        hours = F.when(half == "", hours).otherwise(in_half)
        zone_name = F.when(named_zone == "", zone).otherwise(named_zone)
        whole = F.concat(day, F.lit(" "), hours.cast("string"), rest, F.lit(" "), zone_name)
        return F.try_to_timestamp(whole)

    # Zeros stand in for the parts that are left out, and are taken off again where there was a part.
    filled = F.regexp_replace(text, _CLOCK, r"$1-$2-$3|0$4|:0$5:0$6.$7\0|$8|$9")
    parts = F.split(F.regexp_replace(filled, r":0(\d\d)", ":$1"), r"\|")
    return F.when(text.rlike(_CLOCK), let(parts, assemble))
