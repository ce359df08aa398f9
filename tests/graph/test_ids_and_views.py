import datetime as dt

from chispa import assert_df_equality
from pyspark.sql import functions as F

from intentgc.config.settings import Validation
from intentgc.graph.events import by_view, number_attributes, number_events
from intentgc.graph.ids import number_nodes
from intentgc.sources.inputs import ATTRIBUTES, EVENTS
from intentgc.views import FULL, VALIDATION


def at(second):
    return dt.datetime.fromtimestamp(second, dt.UTC)


def numbered(spark, rows, **validation):
    events = spark.createDataFrame([(user, item, at(second), 1.0) for user, item, second in rows], EVENTS)
    ids = {("user", row[0]) for row in rows} | {("item", row[1]) for row in rows}
    nodes = spark.createDataFrame(
        [(*pair, n) for n, pair in enumerate(sorted(ids))], "side string, node_id string, node int"
    )
    seconds = [row[2] for row in rows]
    return nodes, number_events(events, nodes, (min(seconds), max(seconds)), Validation(**validation))


def test_numbers_are_dense_and_do_not_depend_on_partitioning(spark):
    side = F.when(F.col("id") % 3 == 0, "item").otherwise("user").alias("side")
    nodes = spark.range(9000).select(side, F.col("id").cast("string").alias("node_id"))

    numbers = number_nodes(nodes.coalesce(1))

    assert_df_equality(numbers, number_nodes(nodes.orderBy(F.rand(1)).repartition(7)), ignore_row_order=True)
    assert sorted(row.node for row in numbers.where("side = 'item'").collect()) == list(range(3000))


def test_the_slice_is_the_latest_events_overall_or_of_each_user(spark):
    rows = [("a", f"i{n}", n) for n in range(5)] + [
        ("a", "j", 4),
        ("b", "i0", 50),
        ("b", "i1", 60),
        ("b", "i2", 70),
        ("c", "i0", 9),
    ]

    def held_out(**validation):
        return {
            (row.user_id, row.item_id) for row in numbered(spark, rows, **validation)[1].where("held_out").collect()
        }

    assert held_out(latest_share=0.2, user_share=0) == {("b", "i1"), ("b", "i2")}
    assert held_out(latest_share=0, user_share=1) == {("a", "i4"), ("a", "j"), ("b", "i2")}


def test_a_timed_link_is_in_just_the_views_of_the_event_that_follows_it(spark):
    nodes, events = numbered(spark, [("a", "x", 10), ("a", "y", 20), ("a", "z", 30)], latest_share=0, user_share=1)
    links = [
        ("user", "a", "query", 0, value, None, at(second))
        for value, second in [("x", 5), ("y", 20), ("z", 25), ("late", 35)]
    ]

    marked = number_attributes(spark.createDataFrame(links, ATTRIBUTES), nodes, events, timed_links=True)

    def views(frame, key):
        return dict(by_view(frame).groupBy(key).agg(F.array_sort(F.collect_list("view"))).collect())

    of_events = views(events, "item_id")
    assert views(marked, "value") == of_events | {"late": [3, 4, FULL]}
    assert of_events["z"] in ([3, FULL], [4, FULL])
    assert of_events["x"] in ([0, VALIDATION, 3, FULL], [1, VALIDATION, 4, FULL])
