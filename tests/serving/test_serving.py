import sys

import faiss
import numpy as np
import pandas as pd
import pytest

import intentgc
from intentgc.dataset.views import FULL
from intentgc.dataset.vocabulary import USER_EVENTS
from intentgc.errors import InputError
from intentgc.inference.attribution import Explainer
from intentgc.node_store.reader import History, ViewReader
from intentgc.serving.explanation import explain
from intentgc.serving.published import PublishedRun
from intentgc.training.batches import BatchBuilder
from intentgc.utils.ragged import Ragged
from tests.support import clean_environment, run_command, shop_table


@pytest.fixture(scope="module")
def run(published):
    return PublishedRun(published.config)


@pytest.fixture(scope="module")
def folder(published, tmp_path_factory):
    folder = tmp_path_factory.mktemp("serving")
    intentgc.Recommender.published(published.config).save(folder)
    return folder


def test_lists_read_without_spark_equal_the_tables(spark, published, run):
    lists, similar = (
        intentgc.read(name, published.config, spark).orderBy("rank") for name in ("recommendations", "similar_items")
    )

    assert [entry.id for entry in run.recommend("u9", 20)[0]] == [
        row.item_id for row in lists.where("user_id = 'u9'").collect()
    ]
    assert [entry.id for entry in run.similar("item", "i9", 5)] == [
        row[2] for row in similar.where("item_id = 'i9'").collect()
    ]


def test_a_saved_model_serves_without_spark_or_java(folder):
    program = (
        "import sys; sys.modules['pyspark'] = None; import intentgc;"
        "recommender = intentgc.Recommender.load(sys.argv[1]);"
        "print(*(entry.id for entry in recommender.recommend(['i30', 'i31', 'unknown', 'i32'], 5)))"
    )

    listed = run_command(
        sys.executable, "-c", program, folder, env=clean_environment(PATH="", JAVA_HOME="")
    ).stdout.split()

    assert len(set(listed) - {"i30", "i31", "i32"}) == 5
    assert sum(25 <= int(item[1:]) < 50 for item in listed) >= 3  # the niche of that history


def test_an_ad_hoc_history_gets_much_the_same_list_as_its_user(shop, folder, run):
    recommender, events = intentgc.Recommender.load(folder), shop_table(shop, "events").sort_values("time")

    overlaps = []
    for user in (f"u{number}" for number in range(20)):
        ad_hoc = recommender.recommend(events[events.user_id == user].item_id.tolist(), 10)
        overlaps.append(len({entry.id for entry in ad_hoc} & {entry.id for entry in run.recommend(user, 10)[0]}))

    assert np.mean(overlaps) > 5
    assert recommender.recommend([], 5) == run.recommend("nobody", 5)[0]
    assert len(recommender.recommend([f"i{number}" for number in range(197)], 10)) == 3


def test_the_exported_index_works_with_faiss_alone(spark, published, folder):
    index, ids = (
        faiss.read_index(str(folder / "index/shard-0/index.faiss")),
        pd.read_parquet(folder / "index/shard-0/ids.parquet"),
    )
    embeddings = dict(
        intentgc.read("item_embeddings", published.config, spark).select("item_id", "embedding").collect()
    )

    np.testing.assert_array_equal(index.reconstruct_n(), [embeddings[item] for item in ids.item_id])


def test_a_serving_folder_is_never_overwritten(published, folder):
    with pytest.raises(InputError, match="is not empty"):
        intentgc.Recommender.published(published.config).save(folder)


def test_removing_the_top_reason_lowers_the_score_more_than_removing_an_average_item(published, run):
    """The history is really cut, in the ad hoc recommender, which shares no code path with the explanation's edit."""
    recommender, falls = intentgc.Recommender.published(published.config), []
    for user in (f"u{number}" for number in range(30, 50)):
        best, nodes = run.recommend(user, 1)[0][0], run.history(run.require("user", user))
        history = [entry.id for entry in run.entries("item", nodes, nodes)]
        reason = explain(run, user, best.id, 1).history[0][0].id

        def score(without, history=history, best=best):
            listed = recommender.recommend([item for item in history if item != without], 200)
            return next(entry.score for entry in listed if entry.id == best.id)

        falls.append([score(None) - score(reason), score(None) - np.mean([score(item) for item in set(history)])])
    top, on_average = np.mean(falls, axis=0)
    assert top > max(2 * on_average, 0)


def test_an_explanation_has_the_lists_score_and_names_what_is_shared(shop, published, run):
    best = run.recommend("u30", 1)[0][0]
    items, events = shop_table(shop, "items").set_index("item_id"), shop_table(shop, "events")

    found = explain(run, "u30", best.id, 100)

    assert found.item.score == pytest.approx(best.score, abs=1e-5)
    assert {name for name, _, _ in found.relations} == {r.name for r in run.store.files.relations}
    assert {entry.id for entry, _ in found.history} == set(events[events.user_id == "u30"].item_id)
    for entry, ties in found.history:
        assert (f"brand: {items.brand[best.id]}" in ties) == (items.brand[entry.id] == items.brand[best.id])
        both = set(events[events.item_id == entry.id].user_id) & set(events[events.item_id == best.id].user_id)
        assert ("shoppers of both" in ties) == bool(both)


def test_each_relation_is_weighed_in_each_tower_that_reads_it(published):
    figures = published.run.stages["train"].figures

    assert {
        "importance/user/user-query-user",
        "importance/user/item-brand-item",
        "importance/item/item-brand-item",
    } < set(figures)
    assert len({value for name, value in figures.items() if name.startswith("importance/")}) > 10


class WithoutOtherFeatures(ViewReader):
    """Shows a user as serving knows them: by their items and their count, and as their own neighbour."""

    def tokens(self, side, nodes):
        tokens = super().tokens(side, nodes)
        return tokens.where(self.is_count[tokens.values] | (side == "item"))

    def history(self, users, ends=None):
        return History.without_times(super().history(users).items.values)

    def neighborhoods(self, side, nodes):
        found = super().neighborhoods(side, nodes)
        if side == "item":
            return found
        ones = np.ones(len(found.neighbors), np.int32)
        return found._replace(neighbors=Ragged.from_lengths(ones, ones * nodes, ones.astype(np.float32)))


def test_training_inference_explain_and_serving_give_a_user_the_same_embedding(published, run):
    model, vocabulary, config = run.files.model().load(), published.vocabulary(), published.config
    users, recommender = np.array([run.require("user", "u30")]), intentgc.Recommender.published(config)
    builder, stored = BatchBuilder(run.store, config, vocabulary), run.matrix("user_embeddings")[users]
    as_served = WithoutOtherFeatures(run.store, FULL, config)
    as_served.is_count = vocabulary.feature_of_token == vocabulary.features.index(USER_EVENTS)

    in_training = builder.embed(model, ViewReader(run.store, FULL, config), "user", users)
    in_explain = Explainer(model, vocabulary, run.store, config).user_without(users[0], item=-1)
    in_serving = recommender._embed(run.history(users[0]))

    np.testing.assert_allclose(in_training, stored, atol=1e-5)
    np.testing.assert_allclose(in_explain[None], stored, atol=1e-5)
    towers = slice(config.model.dense[-1])  # the trend takes a served user to be active now
    np.testing.assert_allclose(
        in_serving[:, towers], builder.embed(model, as_served, "user", users)[:, towers], atol=1e-5
    )
    assert not np.allclose(in_serving[:, towers], stored[:, towers], atol=1e-3)
