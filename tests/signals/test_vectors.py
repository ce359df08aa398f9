"""Generated users and items fall into ten groups, and only their vectors say which."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import intentgc
from intentgc.errors import InputError
from tests.signals.logs import noise, run_daily

pytestmark = pytest.mark.slow

GROUPS, OLD, ALL, USERS, NEWCOMERS = 10, 300, 400, 3000, range(3000, 3100)
SETTINGS = [
    "items={path: items.parquet, id: item, attributes: {picture: vector}}",
    "users={path: users.parquet, id: user, attributes: {picture: vector}}",
    "recommend.k=20",
]


def vectors(count, length, seed):
    random = np.random.default_rng(seed)
    return 1 + random.normal(size=(GROUPS, length))[np.arange(count) % GROUPS] + random.normal(size=(count, length))


ITEM_VECTORS, USER_VECTORS = vectors(ALL, 96, 0), vectors(NEWCOMERS.stop, 12, 1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("vectors")


@pytest.fixture(scope="module")
def planted(spark, folder):
    events = noise(events=8000, users=USERS, items=OLD)
    events["item"] += events.user % GROUPS - events["item"] % GROUPS
    pictures = [np.ones(5), np.full(96, np.inf), None, *ITEM_VECTORS[3:]]
    items = pd.DataFrame({"item": range(ALL), "picture": pictures})
    users = pd.DataFrame({"user": range(NEWCOMERS.stop), "picture": list(USER_VECTORS)})
    return run_daily(spark, folder, *SETTINGS, events=events, items=items, users=users)


def share_in_own_group(lists):
    """By chance it is a tenth."""
    return (lists.user % GROUPS == lists["item"] % GROUPS).mean()


def best_ten(spark, config, users, items):
    pairs = spark.createDataFrame(list(product(users, items)), "user_id int, item_id int")
    scored = intentgc.score_pairs(pairs, config).toPandas().rename(columns={"user_id": "user", "item_id": "item"})
    return scored.sort_values("score").groupby("user").tail(10)


def test_items_with_no_events_score_best_with_the_users_of_their_group(spark, planted):
    assert share_in_own_group(best_ten(spark, planted.config, range(200), range(OLD, ALL))) > 0.7


def test_users_with_no_events_get_the_items_of_their_group_in_the_job_and_in_serving(spark, planted):
    recommender = intentgc.Recommender.published(planted.config)
    lists = {user: recommender.recommend([], ALL, attributes={"picture": USER_VECTORS[user]}) for user in NEWCOMERS}
    served = pd.DataFrame([(user, int(one.id)) for user in lists for one in lists[user]], columns=["user", "item"])

    assert share_in_own_group(best_ten(spark, planted.config, NEWCOMERS, range(OLD))) > 0.3
    assert share_in_own_group(served[served["item"] < OLD].groupby("user").head(10)) > 0.3


def test_the_relation_is_the_nearest_neighbours_by_cosine(spark, planted):
    table = intentgc.read("neighbors", planted.config, spark).where("relation = 'item-picture-item'").toPandas()
    unit = ITEM_VECTORS[3:] / np.linalg.norm(ITEM_VECTORS[3:], axis=1, keepdims=True)
    cosines = unit @ unit.T - 2 * np.eye(len(unit))

    found = table.astype({"node_id": int}).pivot(index="node_id", columns="rank", values="weight")

    assert found.index.tolist() == list(range(3, ALL))
    np.testing.assert_allclose(found, -np.sort(-cosines)[:, :10], atol=1e-5)
    assert "1 of another length than 96, 1 with a value that is not finite" in intentgc.report_html(planted.config)


@pytest.mark.long
def test_the_feature_alone_finds_the_groups_also_after_a_warm_start(spark, folder, planted):
    """The second day's catalogue has other principal axes, and its model takes hardly a step."""
    settings = [*SETTINGS, "relations=[]", "train.warm_start=true"]
    items = pd.DataFrame({"item": range(ALL), "picture": list(ITEM_VECTORS)})
    run_daily(spark, folder, *settings, date="2025-04-01", items=items[:OLD])

    config = run_daily(spark, folder, *settings, "train.final_epochs=0", date="2025-04-02", items=items).config

    assert share_in_own_group(best_ten(spark, config, range(200), range(OLD, ALL))) > 0.7


@pytest.mark.long
def test_a_model_refuses_vectors_of_another_length(spark, folder, planted):
    items = pd.DataFrame({"item": range(ALL), "picture": list(ITEM_VECTORS[:, :50])})
    items.to_parquet(folder / "short.parquet")
    config = intentgc.load_config(planted.config, [f"items.path={folder}/short.parquet"])

    with pytest.raises(InputError, match="have 50 numbers, and the model's had 96"):
        intentgc.run(config, spark, "2025-04-03", model="2025-03-31")
