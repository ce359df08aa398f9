"""Data that is readable, but wrong."""

import datetime as dt

import pyarrow as pa
import pytest

from tests.sources.packing import parquet

IDS = [f"0{n}" for n in range(10, 40)]


def log(items=IDS, users=IDS, times=None):
    return parquet({"user": users, "item": items, "time": times or ["2024-01-01"] * len(items)})


@pytest.fixture
def warnings(read, write):
    def warnings(events):
        catalogue = {"path": write("items.csv", "\n".join(["id", *IDS])), "id": "id"}
        return read({"path": write("log", events)}, items=catalogue).inputs.find_warnings()

    return warnings


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (log([*IDS[3:], "10", "11", "12"]), ["10% of the rows", "leading zeros", "'10' is '010' in items"]),
        (
            log([f"x{n}y" for n in range(30)]),
            ["100% of the rows", "interactions.item and items.id name different kinds"],
        ),
        (log(users=["0"] * 12 + IDS[12:]), ["The user '0' has 40% of all events", "guests"]),
        (log(times=pa.array([1704067200] * 30, pa.timestamp("ms"))), ["100% of the times", "1970", "wrong unit"]),
    ],
    ids=["leading zeros", "other ids", "guests", "1970"],
)
def test_a_warning_names_the_likely_cause(warnings, events, words):
    [warning] = warnings(events)

    assert [word for word in words if word not in warning] == []


def test_a_few_unknown_items_are_usual(warnings):
    assert warnings(log([*IDS[3:], "x", "y", "z"])) == []


def test_an_event_in_the_future_is_rejected_and_sets_no_date(read, write):
    year = dt.date.today().year + 10
    events = {"path": write("log", log(times=["2024-01-01"] * 29 + [f"{year}-01-01"]))}

    result = read(events, window=7)

    assert (result.inputs.date, len(result.events())) == (dt.date(2024, 1, 2), 29)
    assert result.inputs.rejects.first().reason == "a time in the future"
    assert len(read(events, f"{year}-01-02").events()) == 30
