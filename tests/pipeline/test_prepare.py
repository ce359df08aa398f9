"""What prepare stores for a shop that has orders, returns, dislikes, variants, changes and erased users."""

from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

import intentgc
from intentgc.pipeline.prepare import _summarize, prepare, write_tables
from intentgc.runs.run import Run
from intentgc.sources import read_inputs
from intentgc.storage.schema import INTERACTIONS

EVENTS = """user,item,time,order,quantity,price,type
ann,tent-s,2024-01-01 10:00:00,,,,buy
old,tent-l,2024-01-01 10:00:00,,,,dislike
ann,mug,2024-01-08 10:00:00,o1,3,2.5,buy
ann,tent-m,2024-01-09 10:00:00,o2,1,90,buy
ann,pan,2024-01-09 10:05:00,o2,1,12,buy
ann,mug,2024-01-09 11:00:00,r1,-1,2.5,refund
ann,tent-s,2024-01-09 11:00:00,r1,-1,90,refund
bob,tent-l,2024-01-09 12:00:00,o2,1,95,buy
bob,tent-x,2024-01-09 13:00:00,,1,95,buy
bob,mug,2024-01-09 14:00:00,,,,dislike
cat,mug,2024-01-02 14:00:00,,1,2.5,buy
cat,tent-s,2024-01-02 14:00:00,,1,90,buy
gone,mug,2024-01-09 14:00:00,o3,1,2.5,buy
"""
ITEMS = """op,at,id,style,title
I,1,tent-s,tent,Small tent
I,1,tent-m,tent,Tent
I,1,tent-l,tent,Large tent
D,2,tent-l,,
X,1,tent-x,tent,Huge tent
I,1,mug,cup,Old mug
U,2,mug,,Mug
I,1,lamp,N/A,Lamp
"""


@pytest.fixture(scope="module")
def prepared(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prepared")
    for name, text in {"events": EVENTS, "items": ITEMS, "erased": "user\ngone\n"}.items():
        (folder / f"{name}.csv").write_text(text)
    columns = {name: name for name in ("user", "item", "time", "order", "quantity", "price", "type")}
    items = {"id": "id", "latest_by": "at", "parent": "style", "where": "op in ('I', 'U')"}
    config = {
        "interactions": {"path": str(folder / "events.csv"), "weights": {"buy": 1, "dislike": 0}, **columns},
        "items": {"path": str(folder / "items.csv"), "attributes": {"title": "text"}, **items},
        "erased": {"path": str(folder / "erased.csv"), "user": "user"},
        "window": 5,
        "validation": {"latest_share": 0, "user_share": 1},
    }
    run = Run(spark, intentgc.load_config(config, output=str(folder / "output")), pd.Timestamp("2024-01-10").date())
    prepare(run)

    def saved(name):
        return pd.read_parquet(str(run.files.of("prepare") / name))

    products = saved("nodes").query("side == 'item'").set_index("node").node_id
    return SimpleNamespace(run=run, saved=saved, products=products, counts=run.stages["prepare"].counts)


def test_the_table_has_each_events_own_item_and_time_and_its_net_quantity(spark, prepared):
    write_tables(prepared.run)
    table = prepared.run.read(INTERACTIONS)

    found = table.selectExpr("user_id", "item_id", "unix_seconds(time) % 3600", "order_id", "quantity", "price")

    assert sorted(found.collect()) == [
        ("ann", "mug", 0, "o1", 2, 2.5),
        ("ann", "pan", 300, "o2", 1, 12),
        ("ann", "tent-m", 0, "o2", 1, 90),
        ("bob", "tent-l", 0, "o2", 1, 95),
        ("bob", "tent-x", 0, None, 1, 95),
    ]


def test_an_order_is_one_basket_of_one_user_and_is_held_out_whole(prepared):
    events = prepared.saved("events").set_index("variant_id")

    assert events.seconds["pan"] == events.seconds["tent-m"] == events.seconds["tent-l"] - 7200
    assert set(events.index[events.held_out]) == {"pan", "tent-m", "tent-x"}


def test_variants_are_one_node_also_if_the_catalogue_no_longer_has_them(prepared):
    variants = prepared.saved("variants").fillna({"title": ""})
    variants["node"] = variants.node.map(prepared.products)

    assert sorted(variants.itertuples(index=False, name=None)) == [
        ("lamp", "lamp", "Lamp", 0, True),
        ("mug", "mug", "Mug", 1, True),
        ("pan", "pan", "", 1, False),
        ("tent-l", "tent", "", 1, False),
        ("tent-m", "tent", "Tent", 1, True),
        ("tent-s", "tent", "Small tent", 0, True),
        ("tent-x", "tent", "", 1, False),
    ]
    assert sorted(prepared.products) == ["lamp", "mug", "pan", "tent"]


def test_the_catalogues_items_are_saved_and_counted(prepared):
    names = ("catalogued_items", "event_items", "catalogued_event_items", "event_users", "users", "items", "events")

    assert sorted(prepared.saved("catalogued").node.map(prepared.products)) == ["lamp", "mug", "tent"]
    assert [prepared.counts[name] for name in names] == [3, 3, 2, 2, 2, 4, 5]


def test_dislikes_and_kept_purchases_from_before_the_window_reach_the_product(prepared):
    blocked, earlier = prepared.saved("blocked"), prepared.saved("before_window").explode("item")

    def pairs(rows):
        return sorted(zip(rows.user_id, rows["item"].map(prepared.products), strict=True))

    assert pairs(blocked) == [("bob", "mug"), ("old", "tent")]
    assert blocked.seconds.min() == pd.Timestamp("2024-01-01 10:00Z").timestamp()
    assert pairs(earlier) == [("cat", "mug"), ("cat", "tent")]  # ann returned hers inside the window


def test_whatever_changes_a_stored_file_changes_the_digest(spark, prepared, write):
    def digests(**texts):
        paths = [f"{key}.path={write(f'{key}.csv', text)}" for key, text in texts.items()]
        inputs = read_inputs(spark, intentgc.load_config(prepared.run.config, paths), prepared.run.date)
        try:
            return set(_summarize(inputs)[0])
        finally:
            inputs.release()

    events = EVENTS.replace("old,", "new,").replace("o1,3", "o1,4").replace("cat,mug", "cat,pan")
    changed = digests(interactions=events, items=ITEMS.replace("Small", "Tiny"), erased="user\ngone\nnobody\n")

    names = {part.split()[0] for part in changed - digests()}
    assert names == {"blocked", "events", "earlier", "items", "variants", "erased"}


def test_no_stored_file_has_an_erased_user(prepared):
    for file in Path(prepared.run.config.output).rglob("*"):
        if file.suffix == ".parquet":
            assert "gone" not in pd.read_parquet(file).to_csv(), file
        elif file.is_file():
            assert b"gone" not in file.read_bytes(), file
