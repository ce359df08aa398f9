import datetime as dt
import gc
from pathlib import Path

import pytest
from pyspark.sql import functions as F

from intentgc.config import KINDS, AttributeKind
from intentgc.config.sources import Source
from intentgc.errors import InputError
from intentgc.sources import inputs, read_events_between, read_ids, read_inputs
from intentgc.spark.compat import is_connect

LOG = """user,item,time,kind,shop,note
u1,a,2024-01-09 23:59:59,view,old,
u1,a,2024-01-10 00:00:00,view,s1,Red mug
u1,a,2024-01-10 00:00:00,view,s1,Red mug
u2,a,2024-01-11 23:59:59,BUY,s2,damaged
u2,a,2024-01-11 10:00:00,return,s3,
bot,a,2024-01-11 10:00:00,view,s4,
,a,2024-01-11 10:00:00,view,s5,
u3,b,,view,s6,
u3,b,2024-01-12 00:00:00,view,s7,Later
,b,2024-01-13 00:00:00,view,s8,Later
"""


def test_every_row_is_accepted_filtered_or_rejected(spark, read, write, foreign_session):
    path = write("log.csv", LOG)
    events = {
        "path": path,
        "where": "user is null or user != 'bot'",
        "type": "kind",
        "weights": {"view": 1, "buy": 4},
        "item_attributes": {"note": "text", "shop": "labels"},
    }
    link = {"path": path, "user": "user", "value": "note", "kind": "text", "time": "time"}
    result = read(events, "2024-01-12", window=2, timezone="Asia/Shanghai", links={"said": link})

    view = ("u1", "a", "2024-01-09 16:00", 1.0)
    assert result.events() == [view, view, ("u2", "a", "2024-01-11 15:59", 4.0)]
    assert list(result.counts.items())[:4] == [
        ("interactions.read", 10),
        ("interactions.accepted", 3),
        ("interactions.filtered", 5),
        ("interactions.rejected", 2),
    ]
    assert list(result.counts.values())[4:] == [10, 3, 5, 2]
    assert sorted(result.inputs.rejects.where("source = 'interactions'").collect()) == [
        ("interactions", ",a,2024-01-11 10:00:00,view,s5,", "no id for interactions.user"),
        ("interactions", "u3,b,,view,s6,", "no time"),
    ]
    assert result.values() == {
        ("a", "note"): ["red", "mug"],
        ("a", "shop"): ["s1", "s2"],
        ("u1", "said"): ["red", "red", "mug", "mug"],
        ("u2", "said"): ["damaged"],
    }
    timed = result.inputs.attributes.where("time is not null").select("side", "field").distinct()
    assert timed.collect() == [("user", "said")]
    assert result.inputs.nodes.collect() == [("item", "a", "Red mug")]
    for name in ("events", "nodes", "attributes", "rejects"):
        expected = spark.createDataFrame([], getattr(inputs, name.upper())).schema
        assert getattr(result.inputs, name).schema.simpleString() == expected.simpleString()


def test_the_date_defaults_to_the_day_after_the_last_accepted_event(read, write):
    log = "user,item,time\nu,a,2024-01-01T00:00:00Z\nu,b,2024-01-10T20:00:00Z\nbot,c,2030-01-01T00:00:00Z\n"
    result = read({"path": write("log.csv", log), "where": "user = 'u'"}, timezone="Asia/Tokyo", window=3)
    assert result.inputs.date == dt.date(2024, 1, 12)
    assert result.counts["interactions.accepted"] == 1
    assert result.inputs.attributes.count() == result.inputs.nodes.count() == 0


def test_catalogue_attributes_of_every_kind(read, write):
    items = """id;name;brand;top;sub;genres;organic;vegan;price
1;Cafe\u0301 Mug;Acme;Home;Kitchen;a|b;yes;yes;1.299
1;Cafe\u0301 Mug;Zeta;Home;Kitchen;b|c;;;
1;Another;;Home;Garden;;;;
2;;Unknown;Home;;;;;12,5 €
3;;;;;;;;ask us
"""
    attributes = {
        "title": {"kind": "text", "column": "name"},
        "brand": "label",
        "category": {"kind": "hierarchy", "column": ["top", "sub"]},
        "genres": {"kind": "labels", "separator": "|"},
        "diet": {"kind": "labels", "column": ["organic", "vegan"]},
        "price": "number",
        "colour": {"kind": "label", "required": False},
    }
    users = {
        "path": write("users.jsonl", '{"id": 1, "age": 30}'),
        "id": "id",
        "attributes": {"age": "number"},
    }
    result = read(items={"path": write("items.csv", items), "id": "id", "attributes": attributes}, users=users)
    assert result.values() == {
        ("1", "title"): ["café", "mug"],
        ("1", "brand"): ["Acme"],
        ("1", "category"): ["Home", "Home > Kitchen"],
        ("1", "genres"): ["a", "b", "c"],
        ("1", "diet"): ["organic: yes", "vegan: yes"],
        ("1", "price"): [1299.0],
        ("1", "age"): [30.0],
        ("2", "category"): ["Home"],
        ("2", "price"): [12.5],
    }
    assert sorted(result.inputs.nodes.collect()) == [
        ("item", "1", "Café Mug"),
        ("item", "2", None),
        ("item", "3", None),
        ("user", "1", None),
    ]
    assert result.events() == [("u1", "a", "2024-01-15 10:30", 1.0)]  # on an item that the catalogue lacks


class Email(AttributeKind):
    def parse(self, raw):
        return F.transform(super().parse(raw), lambda address: F.lower(address))

    def encode(self, parsed):
        return F.transform(parsed.values(), lambda address: F.substring_index(address, "@", -1))


def test_a_new_kind_needs_only_its_class_and_a_line_in_the_table(spark, configure, write, monkeypatch):
    monkeypatch.setitem(KINDS, "email", Email())
    path = write("users.csv", "id,contact\nu1,Ann@Example.org\nu2,n/a\n")
    config = configure(users={"path": path, "id": "id", "attributes": {"contact": "label"}})
    attributes = config.users.attributes
    attributes["contact"] = attributes["contact"].model_copy(update={"kind": "email"})  # which `Kind` would refuse

    found = read_inputs(spark, config, None)

    assert found.attributes.select("node_id", "field", "value").collect() == [("u1", "contact", "example.org")]
    assert config.auxiliaries("user") == ["item", "contact"]
    found.release()


def test_float_tails_go_only_where_a_whole_file_has_them(read, write, tmp_path):
    write("log/1.csv", "user,item,time\n17850.0,1.0,2024-01-01\n12.0,v2,2024-01-01\nlater,1,2024-01-09\n")
    write("log/2.csv", "user,item,time\n17850,2.0,2024-01-02\n")
    events = read({"path": str(tmp_path / "log")}, "2024-01-03").events()
    assert [event[:2] for event in events] == [("12", "v2"), ("17850", "1.0"), ("17850", "2.0")]


def test_delta_tables_and_frames_of_any_partitioning_agree(read, spark, tmp_path):
    rows = spark.sql("select id % 3 as user, 9223372036854775807 - id as item, date '2024-01-15' as time from range(4)")
    rows.write.format("delta").save(str(tmp_path / "delta"))
    rows.write.mode("overwrite").saveAsTable("source_events")
    expected = sorted((str(n % 3), str(2**63 - 1 - n), "2024-01-15 00:00", 1.0) for n in range(4))
    assert read({"path": str(tmp_path / "delta")}).events() == expected
    assert read({"table": "source_events"}).events() == expected
    assert read(frames={"interactions": rows.repartition(3)}).events() == expected


def test_other_rows_settle_day_and_month(read, write):
    path = write("log.csv", "user,item,time\nu,a,01/02/2024\nu,b,01/13/2024 9:05 PM\n")
    assert [event[2] for event in read({"path": path}).events()] == ["2024-01-02 00:00", "2024-01-13 21:05"]


def test_a_source_is_read_once_however_often_its_rows_are_used(read, write):
    path = write("log.csv", "user,item,time\nu,a,2024-01-01\n")
    inputs = read({"path": path})
    gc.collect()

    Path(path).write_text("user,item,time\nv,b,2024-01-01\n")

    assert [event[:2] for event in inputs.events()] == [("u", "a")]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (["01/02/2024", "03/04/2024"], r'"01/02/2024".*Set interactions\.time_format to dmy or mdy'),
        (["01/02/2024", "13/01/2024", "01/13/2024"], "different orders"),
        (["306"], r"no accepted event.*1 read.*\n.*interactions\.time_format.*u,a,306"),
        (["2024-01-01", ""], r"50\.0% of the rows.*limits\.reject_share.*\n.*\n.*1 with no time.*'u,a,'"),
    ],
)
def test_unusable_times_stop_the_run(read, write, spark, times, message):
    spark.catalog.clearCache()
    with pytest.raises(InputError, match=message):
        read({"path": write("log.csv", "user,item,time\n" + "".join(f"u,a,{time}\n" for time in times))})
    assert is_connect(spark) or spark._jsparkSession.sharedState().cacheManager().isEmpty()


@pytest.mark.parametrize(
    ("row", "kind", "message"),
    [
        ('"1,299"', "number", r"Set items\.decimal"),
        (f'"{"x" * 101}"', "text", r"past limits\.field_length \(100\) in items\.attributes\.v"),
        ("[1, 2, 3, 4]", "labels", r"past limits\.list_length \(3\) in items\.attributes\.v"),
        ("[[[[1]]]]", "labels", r"past limits\.nesting \(4\)"),
    ],
)
def test_unusable_attributes_stop_the_run(read, write, row, kind, message):
    items = {"path": write("items.jsonl", f'{{"id": 1, "v": {row}}}'), "id": "id", "attributes": {"v": kind}}
    with pytest.raises(InputError, match=message):
        read(items=items, limits={"field_length": 100, "list_length": 3, "nesting": 4})


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ({"path": "/no/such/events.csv"}, r"events\.csv does not exist \(interactions\.path\)"),
        ({"path": "/no/such/*.csv"}, "does not exist"),
        ({"table": "no_such_table"}, r"no_such_table \(interactions\.table\)"),
        ({"table": "a; drop table b"}, r"interactions\.table"),
        ({"path": None}, "interactions needs a path or a table"),
        ({"format": "parquet"}, r"one-event\.csv as Parquet"),
        ({"user": "customer"}, r'no column "customer" \(interactions\.user\)\. Its columns are: user, item'),
    ],
)
def test_what_is_missing_is_named(read, events, message):
    with pytest.raises(InputError, match=message):
        read(events)


def test_events_between_ignore_the_window(spark, configure, write):
    config = configure({"path": write("log.csv", LOG)}, window=1)
    events = read_events_between(spark, config, dt.date(2024, 1, 9), dt.date(2024, 1, 11))
    assert [event.user_id for event in events.collect()] == ["u1"] * 3
    assert read_events_between(spark, config, dt.date(2025, 1, 1), None).count() == 0


def test_ids_of_a_small_source_follow_the_same_rules(spark, configure, write):
    source = Source(path=write("pairs.csv", "Customer;SKU\n17850.0;007\n"))
    ids = read_ids(spark, configure(), source, {"user_id": "customer", "item_id": "sku"}, "pairs")
    assert [row.asDict() for row in ids.collect()] == [{"user_id": "17850", "item_id": "007"}]
