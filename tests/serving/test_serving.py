import sys
from dataclasses import replace
from pathlib import Path

import faiss
import numpy as np
import pandas as pd
import pytest
import torch

import intentgc
from intentgc.dataset.views import FULL, SHARED_USERS
from intentgc.errors import InputError
from intentgc.inference.attribution import Explainer
from intentgc.model.pooling import pool
from intentgc.node_store.reader import ViewReader
from intentgc.scoring.scorer import Group, PathWeights
from intentgc.scoring.walks import as_floats, path_sums
from intentgc.serving.attributes import UserEncoder
from intentgc.serving.explanation import explain
from intentgc.serving.history import read_history
from intentgc.serving.published import PublishedRun
from intentgc.serving.user_tower import embed_users, user_tower_arrays
from intentgc.training.batches import BatchBuilder
from intentgc.utils.ragged import Ragged
from tests.support import CUT, clean_environment, run_command, shop_table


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
    for user in (f"u{number}" for number in range(30)):
        own, daily = events[events.user_id == user], {entry.id for entry in run.recommend(user, 10)[0]}
        details = {"times": own.time, "attributes": attributes_of(shop, user)}
        lists = (recommender.recommend(own.item_id.tolist(), 10, **given) for given in ({}, details))
        overlaps.append([len({entry.id for entry in listed} & daily) for listed in lists])

    bare, detailed = np.mean(overlaps, axis=0)
    assert 5 < bare < detailed
    assert detailed >= 9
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
        best, node = run.recommend(user, 1)[0][0], run.require("user", user)
        history = [entry.id for entry in run.history_entries(node, run.history(node), run.history(node))]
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
    through = {name: text for name, _, text in found.relations if text.startswith("neighbour of: ")}
    assert through
    assert all(any(title[:20] in text for title in items.title) for text in through.values())


def test_each_relation_is_weighed_in_each_tower_that_reads_it(published):
    figures = published.run.stages["train"].figures

    assert {
        "importance/user/user-query-user",
        "importance/user/item-brand-item",
        "importance/item/item-brand-item",
    } < set(figures)
    assert len({value for name, value in figures.items() if name.startswith("importance/")}) > 10


def test_training_inference_explain_and_serving_give_a_user_the_same_embedding(shop, published, run):
    """Serving is given the user's real neighbours here, in place of its estimate."""
    model, vocabulary, config = run.files.model().load(), published.vocabulary(), published.config
    users, reader = np.array([run.require("user", "u30")]), ViewReader(run.store, FULL, config)
    builder, stored = BatchBuilder(run.store, config, vocabulary), run.matrix("user_embeddings")[users]
    arrays, tokens = user_tower_arrays(run), reader.tokens("user", users)
    neighbors = pool(reader.neighborhoods("user", users).neighbors, torch.from_numpy(run.matrix("user_layer_0")))
    arrays["neighbors"][:] = 0
    arrays["neighbors"][0, -1] = neighbors.flatten().numpy()

    in_training = builder.embed(model, reader, "user", users)
    in_explain = Explainer(model, vocabulary, run.store, config).user_without(users[0], item=-1)
    in_serving = embed_users(
        model, config, arrays, run.events(users[0]), tokens.with_values(tokens.values.astype(int)), True
    )

    np.testing.assert_allclose(in_training, stored, rtol=2**-11, atol=1e-5)  # stored in half precision
    np.testing.assert_allclose(in_explain[None], in_training, atol=1e-5)
    np.testing.assert_allclose(in_serving, in_training, atol=1e-3)


def attributes_of(shop, user):
    searches = shop_table(shop, "searches").sort_values("time")
    row = shop_table(shop, "users").set_index("user_id").loc[user]
    names = intentgc.load_config(shop).users.attributes
    return {name: row[name] for name in names} | {"query": searches[searches.user_id == user]["query"].tolist()}


def test_given_attributes_get_the_tokens_that_the_daily_job_gave(shop, published, run):
    encoder, reader = (
        UserEncoder(published.vocabulary(), published.config),
        ViewReader(run.store, FULL, published.config),
    )
    for user in (f"u{number}" for number in range(20)):
        node = run.require("user", user)
        daily, size = reader.tokens("user", np.array([node])), len(published.vocabulary())

        tokens, weights = encoder.encode(attributes_of(shop, user), len(set(run.history(node))))

        np.testing.assert_allclose(
            np.bincount(tokens, weights, size), np.bincount(daily.values, daily.weights, size), atol=1e-6
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [1]}, "an entry for each"),
        ({"times": ["soon", "later"]}, "'soon' is not a time"),
        ({"times": [1.7e10, 1.7e10]}, "is not a time"),
        ({"attributes": {"town": "Oslo"}}, 'no user attribute or link "town"'),
        ({"attributes": {"age": "old"}}, "takes a number"),
        ({"attributes": ["age"]}, "`attributes` must be a dict"),
        *[({"k": k}, "`k` must be a whole number") for k in (2.5, None, "3", True, 0)],
    ],
)
def test_a_mistake_in_an_ad_hoc_history_is_named(folder, options, message):
    with pytest.raises(InputError, match=message):
        intentgc.Recommender.load(folder).recommend(["i1", "i2"], **options)


def test_explain_unpacks_one_user_if_the_model_reads_no_other(spark, output_copy):
    config = intentgc.load_config(output_copy, ["relations=[item-brand-item]", "train.max_steps=10"])
    intentgc.run(config, spark, CUT)
    run = PublishedRun(config)
    user, item = run.require("user", "u30"), run.require("item", "i5")
    folder = run.files.model()
    among_all = Explainer(folder.load(), folder.vocabulary(), run.store, folder.config()).explain(user, item)

    found = explain(run, "u30", "i5", 3)

    assert user > 0
    assert run.store_around(user).sizes["user"] == 1
    assert {name: gain for name, gain, _ in found.relations} == pytest.approx(among_all.relations)


@pytest.mark.parametrize("types", [[4.0, 4.5, 5.0], [4, 4.5, 5], ["4", "4.5", " 5.00"]])
def test_a_type_that_is_a_number_matches_however_it_is_written(types):
    columns = {"user": "user", "item": "item", "time": "time", "type": "stars", "weights": {4.0: 1, 4.5: 2, 5: 3}}
    config = intentgc.load_config({"interactions": columns})

    events = read_history(["a", "b", "c"], 0, {"a": 0, "b": 1, "c": 2}, config, types=types).events

    assert events.items.weights.tolist() == [1, 2, 3]


def test_a_history_is_read_by_the_runs_settings_and_not_by_those_of_an_earlier_model(spark, output_copy, tmp_path):
    config = intentgc.load_config(output_copy, ["timezone=Asia/Tokyo"])
    intentgc.run(config, spark, CUT, model="latest", force=True)
    intentgc.Recommender.published(config).save(tmp_path / "serving")
    recommender = intentgc.Recommender.load(tmp_path / "serving")

    def listed(zone):
        return recommender.recommend(["i1", "i2"], times=["2025-04-01T08:00+00:00", f"2025-04-01T12:00{zone}"])

    assert listed("") == listed("+09:00") != listed("+00:00")


def test_a_short_list_is_the_top_of_the_published_one_when_that_is_long(published):
    run = PublishedRun(published.config)
    files, _ = run.lists("infer")
    # The rarest items win, and those are far down the towers' list.
    weights = PathWeights(towers=0.001, groups={"demand": Group(weights={"all": -1.0}, scales=[])}, is_used=True)
    lists = intentgc.load_config(run.config, ["recommend.k=200"]).recommend_list()
    files = replace(files, lists=lists, weights=weights, candidates=1)
    run.lists = lambda _: (files, files.open(Path(run._scratch.name)))

    for user in (f"u{number}" for number in range(5)):
        assert run.recommend(user, 10)[0] == run.recommend(user, 200)[0][:10]


def test_paths_are_mapped_in_16_bits_and_keep_their_stored_strengths(published, tmp_path):
    files = published.run.files.paths()
    [relation] = (one for one in files.relations if one.name == SHARED_USERS)
    stored = pd.read_parquet(str(files.folder / "paths" / relation.partition(FULL))).iloc[0]
    table, starts = files.table(SHARED_USERS, FULL, tmp_path), Ragged.from_row(np.array([stored.node]), np.ones(1))

    sums, _ = path_sums(starts, np.ones((1, 1)), table, Ragged.from_row(stored.neighbors), len(table))

    assert table.weights.itemsize == 2
    assert sums[:, 0].tolist() == stored.weights.tolist()
    assert table.with_values(as_floats(table.weights))[stored.node].tolist() == stored.weights.tolist()
