import datetime as dt
from zoneinfo import ZoneInfo

import pytest
from hypothesis import strategies as st
from pyspark.sql import functions as F

from intentgc.sources.values.times import order_evidence, parse_time


def parser(zone="UTC", time_format=None):
    return lambda cell: F.unix_micros(parse_time(cell, zone, time_format, try_all_formats=True))


def micros(iso):
    if iso is None:
        return None
    time = dt.datetime.fromisoformat(iso)
    time = time if time.tzinfo else time.replace(tzinfo=dt.UTC)
    return (time - dt.datetime(1970, 1, 1, tzinfo=dt.UTC)) // dt.timedelta(microseconds=1)


SPELLINGS = {
    "2024-01-31 15:04:05": [
        *("2024-01-31T15:04:05", " 2024-01-31 15:04:05 ", "2024-01-31T15:04:05Z", "2024-01-31 15:04:05 UTC"),
        *("2024-01-31T20:34:05+05:30", "2024-01-31T16:04:05+0100", "2024-01-31 10:04:05-05"),
        *("2024-01-31 16:04:05 Europe/Paris", "2024-01-31T16:04:05+01:00[Europe/Paris]"),
        *("20240131150405", "20240131T150405Z", "2024/01/31 15:04:05", "2024.1.31 15:04:05"),
        *("31/01/2024 15:04:05", "1/31/2024 3:04:05 PM", "31.01.2024, 15:04:05", "2024年1月31日 15:04:05"),
        *("Wed, 31 Jan 2024 15:04:05 GMT", "January 31st, 2024 at 3:04:05pm", "31-JAN-24 15:04:05"),
        *("1706713445", "1706713445.0", "1.706713445E9", "1706713445000", "1706713445000000"),
        *("1706713445000000000", "1/31/2024 3:04:05\u202fPM"),
    ],
    "2024-01-31": [
        "2024-01-31",
        "45322",
        "20240131",
        "20240131.0",
        "31 January 2024",
        "01 31, 2024",
        "1/31/24 12:00 am",
    ],
    "2024-01-31 15:04": ["2024-01-31 15:04", "202401311504", "2024-01-31T16:04+01:00", "45322.627778", "45322,627778"],
    "2024-01-31 15:04:05.25": ["2024-01-31 15:04:05.250000000", "2024-01-31 15:04:05,25", "1706713445.25"],
    "1996-03-29 18:36:55": ["828124615", "828124615000"],
    None: [
        *(None, "", "now", "today", "10:30:00", "202401", "2024", "0", "99999", "2024-02-30", "20241301"),
        *("13/13/2024", "2024-01-31 25:00:00", "2024-01-31 13:00 pm", "2024-01-31 10:00 CST", "NaN"),
        *("0001-01-01", "9999-12-31 00:00:00", "9" * 30, "1e99", "2024-01-31 10:00 No/Where"),
        "2024-01-31 10:00+99",
    ],
}


@pytest.mark.parametrize("session", ["spark", "foreign_session"])
def test_spellings(apply, request, session):
    request.getfixturevalue(session)
    expected = {text: micros(iso) for iso, texts in SPELLINGS.items() for text in texts}
    assert dict(zip(expected, apply(parser(), list(expected)), strict=True)) == expected


@pytest.mark.parametrize(
    ("time_format", "text", "iso"),
    [
        ("dmy", "01/02/03", "2003-02-01T00:00+08:00"),
        ("mdy", "01/02/03", "2003-01-02T00:00+08:00"),
        ("ymd", "01/02/03", "2001-02-03T00:00+08:00"),
        ("seconds", "20240131", "1970-08-23T06:15:31"),
        ("milliseconds", "1706713445", "1970-01-20T18:05:13.445"),
        ("excel", "45306.4375", "2024-01-15T10:30+08:00"),
    ],
)
def test_a_given_format_settles_the_reading(apply, time_format, text, iso):
    assert apply(parser("Asia/Shanghai", time_format), [text, "9" * 19]) == [micros(iso), None]


def test_evidence_names_the_orders_that_fit(apply):
    found = apply(order_evidence, ["01/02/2024", "13/02/2024", "02/13/2024 9:00", "01/01/2024", "13/02/24"])
    assert [tuple(row) for row in found] == [
        (["dmy", "mdy"], "01/02/2024"),
        (["dmy"], None),
        (["mdy"], None),
        (["dmy", "mdy"], None),
        (["dmy", "ymd"], "13/02/24"),
    ]


PATTERNS = [
    *(
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S%z",
        "%Y%m%d%H%M%S",
        "%Y/%m/%d %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
    ),
    *("%a, %d %b %Y %H:%M:%S %z", "%B %d, %Y %H:%M:%S", "%m-%d-%y %H:%M:%S"),
]
clock_times = st.datetimes(dt.datetime(1980, 1, 1), dt.datetime(2036, 1, 1)).filter(lambda t: t.hour > 3)


def test_any_time_survives_any_spelling(apply, draw):
    times = draw(st.lists(clock_times, min_size=40, max_size=40, unique=True))
    zoned = [time.replace(microsecond=0, tzinfo=ZoneInfo("Europe/Paris")) for time in times]
    cases = [(time.strftime(pattern), time) for time in zoned for pattern in PATTERNS]
    cases += [(str(int(time.timestamp()) * unit), time) for time in zoned for unit in (1, 1000, 10**6, 10**9)]
    found = apply(parser("Europe/Paris", "mdy"), [text for text, _ in cases])
    assert found == [micros(time.isoformat()) for _, time in cases]


def test_no_text_makes_the_parser_fail(apply, draw):
    texts = draw(st.lists(st.text("0123456789-/.:, TZ+eEapmJan$\\|", max_size=24), min_size=150, unique=True))
    for found in apply(parser(), texts):
        assert found is None or micros("1901-01-01") <= found <= micros("2200-01-01")
