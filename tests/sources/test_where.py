import pytest
from pyspark.sql import functions as F

from intentgc.config.sources import Limits, Source
from intentgc.errors import InputError
from intentgc.sources import read_items_where
from intentgc.sources.table import build_table, open_parts
from intentgc.sources.where import Condition

CATALOGUE = """id,Rating,unit price,in_stock,tags,details,added,big
007,5.0,"$1,299.00",true,"['a','b']","{""size"": 3}",2024-01-02,9007199254740993
7,5.5,4,no,[],{},2023-01-02,9007199254740992
x,n/a,,,,,,
"""
CONDITIONS = {
    "rating = 5": ["007"],
    "rating in (4, 5)": ["007"],
    "(rating) between 5.1 and 6 or rating = 'n/a'": ["7", "x"],
    "`unit price` * 2 > 100": ["007"],
    "cast(`unit price` as double) < rating": ["7"],
    "id = '007'": ["007"],
    "id not like '0%' and added is not null": ["7"],
    "in_stock": ["007"],
    "in_stock = false": ["7"],
    "array_contains(tags, 'b') and tags[0] = 'a' and exists(tags, tag -> tag = 'a')": ["007"],
    "details.size > 2 and details['size'] = '3'": ["007"],
    "added >= '2024-01-01'": ["007"],
    "big = 9007199254740993": ["007"],
    "id in (select 'x' as name) -- a comment": ["x"],
}


@pytest.mark.parametrize("session", ["spark", "foreign_session"])
def test_text_columns_take_the_type_that_the_condition_uses(spark, write, request, session):
    request.getfixturevalue(session)
    conditions = [Condition(sql, "where") for sql in CONDITIONS]
    names = {"id": ""} | {mention.name: "" for one in conditions for mention in one.mentions}
    table = build_table(open_parts(spark, Source(path=write("items.csv", CATALOGUE)), "items", names, Limits()), names)
    rows = table.rows
    for n, condition in enumerate(conditions):
        rows = condition.apply(rows.withColumn("wanted", F.lit(True)), table, None)
        rows = rows.withColumn(f"holds{n}", F.col("wanted"))
    found = rows.orderBy("c0").collect()
    holding = {sql: [row.c0 for row in found if row[f"holds{n}"]] for n, sql in enumerate(CONDITIONS)}
    assert holding == CONDITIONS


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("rating = = 5", "recommend.where is not a valid SQL condition"),
        ("true; drop table items", "recommend.where"),
        ("stars = 5", r'no column "stars" \(recommend\.where\)'),
        ("nonesuch(id)", "recommend.where cannot be applied"),
        ("length(id)", "recommend.where cannot be applied"),
        ("rating > `unit price`", "compares two columns of text"),
        ("to_number(id, '9') > 1", "recommend.where fails on a row"),
    ],
)
def test_a_bad_condition_is_named(spark, write, configure, sql, message):
    config = configure(items={"path": write("items.csv", CATALOGUE), "id": "id"})
    with pytest.raises(InputError, match=message):
        read_items_where(spark, config, sql, "recommend.where")


def test_items_must_meet_both_conditions(spark, write, configure):
    config = configure(items={"path": write("items.csv", CATALOGUE), "id": "id", "where": "id != '7'"})
    assert read_items_where(spark, config, "rating >= 5", "recommend.where").collect() == [("007",)]
