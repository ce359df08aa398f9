"""A signal that lies in one source alone is found. Users and items fall into ten groups by their last digit."""

import numpy as np
import pandas as pd
import pytest

import intentgc
from tests.signals.logs import DAY, SECOND, START, noise, run_daily, times, viewed_and_bought

pytestmark = pytest.mark.slow
GROUPS, ITEMS, NEW_ITEMS = 10, 300, range(1000, 1100)
SOURCES = ["user attribute", "attribute on event rows", "timeless link", "timed link"]
SETTINGS = [
    "users={path: users.parquet, id: user, attributes: {club: label}}",
    "interactions.user_attributes={channel: label}",
    "interactions.item_attributes={shop: label}",
    "links.wish={path: wishes.parquet, user: user, value: group}",
    "links.query={path: searches.parquet, user: user, value: group, time: time}",
]


def first_visits():
    """One random event of every user. Just one source names a user's group, and newcomers have no other event."""
    random, users = np.random.default_rng(0), np.arange(2400)
    return pd.DataFrame(
        {
            "user": users,
            "group": users % GROUPS,
            "source": np.array(SOURCES)[users // GROUPS % len(SOURCES)],
            "is_newcomer": users >= 2000,
            "item": random.integers(ITEMS, size=len(users)),
            "time": times(random, len(users), days=20),
        }
    )


def baskets(visits):
    """For each visit, four items of the user's own group at one moment of the next day."""
    rows = visits.loc[visits.index.repeat(4)]
    places = np.random.default_rng(1).integers(ITEMS // GROUPS, size=len(rows))
    return rows.assign(item=places * GROUPS + rows.group, time=rows.time + DAY)


def share_in_one_group(left, right):
    """By chance it is a tenth."""
    return (left % GROUPS == right % GROUPS).mean()


def share_for_newcomers(lists, source):
    listed = lists[lists.user.isin(first_visits().query("is_newcomer and source == @source").user)]
    return share_in_one_group(listed.user, listed.item)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("planted")


@pytest.fixture(scope="module")
def planted(spark, folder):
    visits = first_visits()
    # These users have one basket and nothing else; each new item has one event, by a user who has no other.
    only_baskets = baskets(visits[:200]).assign(user=lambda rows: rows.user + 3000, source=None)
    new = pd.DataFrame({"user": range(5000, 5100), "item": NEW_ITEMS, "time": START})
    events = pd.concat([visits, baskets(visits[~visits.is_newcomer]), only_baskets, new], ignore_index=True)
    events = events.assign(shop=events.item % GROUPS, channel=events.group.where(events.source == SOURCES[1]))
    return run_daily(
        *(spark, folder, *SETTINGS, "recommend.similar_items=5"),
        events=events[["user", "item", "time", "shop", "channel"]],
        users=visits[visits.source == "user attribute"].rename(columns={"group": "club"}),
        wishes=visits[visits.source == "timeless link"],
        searches=visits[visits.source == "timed link"].assign(time=lambda rows: rows.time - SECOND),
    )


@pytest.mark.parametrize("source", SOURCES)
def test_a_source_that_names_the_users_group(planted, source):
    assert share_for_newcomers(planted.lists, source) > 0.4


def test_baskets(planted):
    listed = planted.lists[planted.lists.user.between(3000, 3199)]

    assert share_in_one_group(listed.user, listed.item) > 0.4


def test_an_item_attribute_on_event_rows(spark, planted):
    similar = intentgc.read("similar_items", planted.config, spark, "2025-03-22").toPandas()
    similar = similar[["item_id", "similar_item_id"]].astype(int).query("item_id in @NEW_ITEMS")

    assert share_in_one_group(similar.item_id, similar.similar_item_id) > 0.4


def test_a_warm_start(spark, folder, planted):
    """The second run has only random events, so all that it knows comes from the first model."""
    events = first_visits().assign(time=START + 30 * DAY, shop=lambda rows: rows.item % GROUPS, channel=None)

    run = run_daily(spark, folder, *SETTINGS, "train.warm_start=true", "train.final_epochs=0.5", events=events)

    assert share_for_newcomers(run.lists, "user attribute") > 0.4


def test_behavioural_features(run_on):
    """Without ids, relations and the trend, items differ only in their counts."""
    events = noise(events=8000, users=1000, items=ITEMS)
    events.loc[::2, "item"] %= 30

    lists = run_on("features.max_item_ids=0", "relations=[]", "model.trend=false", events=events).lists

    assert (lists.item < 30).mean() > 0.8


def test_a_purchase_that_follows_a_view_counts_with_its_weight(run_on):
    views, settings = noise(), ["interactions.type=type", "interactions.weights={view: 1, buy: 10}"]

    run = run_on(*settings, events=viewed_and_bought(views, views.item % 2 == 0))

    assert (run.lists.item % 2 == 0).mean() >= 0.8
    users = {name: run.metrics["validation", "intentgc", f"users{name}"] for name in ("", "/type_view", "/type_buy")}
    assert users[""] == users["/type_view"] > users["/type_buy"] > 0
    assert "Events of type buy" in intentgc.report_html(run.config)
