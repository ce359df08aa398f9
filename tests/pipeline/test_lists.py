"""The shop's rules, on a copy of a published run."""

import pandas as pd
import pytest

import intentgc
from intentgc.cli.results import print_user
from intentgc.config import load_config
from intentgc.errors import InputError
from intentgc.pipeline.list_rules import catalogue_warnings, save_rules
from intentgc.retrieval.index import Shard
from intentgc.runs import maintenance
from intentgc.runs.publishing import open_published
from intentgc.serving.explanation import explain
from intentgc.serving.published import PublishedRun
from tests.support import CUT, logged, shop_table


def inferred(spark, config, *settings, force=False):
    config = load_config(config, settings)
    intentgc.infer(config, spark, CUT, force=force)
    lists = intentgc.read("recommendations", config, spark).toPandas().sort_values(["user_id", "rank"])
    assert not lists.duplicated(["user_id", "item_id"]).any()
    assert lists.score.notna().all()
    assert (lists["rank"] == lists.groupby("user_id").cumcount() + 1).all()
    return config, lists


def test_rules_under_approximate_search_leave_every_list_full(spark, shop, output_copy, tmp_path, capsys):
    items, seen = shop_table(shop, "items"), shop_table(shop, "events")
    allowed = items[items.index % 10 != 3]
    allowed[["item_id"]].to_csv(tmp_path / "allow.csv", index=False)
    eligible = allowed[allowed.in_stock]
    # One user is denied all but three items.
    left = eligible[~eligible.item_id.isin(seen[seen.user_id == "u7"].item_id)].drop_duplicates("brand").item_id[:3]
    pd.DataFrame({"who": "u7", "what": sorted(set(items.item_id) - set(left))}).to_csv(
        tmp_path / "deny.csv", index=False
    )
    (tmp_path / "users.csv").write_text("id\nu7\nu8\nu150\nu150\nstranger\n")

    config, lists = inferred(
        spark,
        output_copy,
        "recommend.where=in_stock",
        f"recommend.allow={{path: {tmp_path}/allow.csv, item: item_id}}",
        f"recommend.deny={{path: {tmp_path}/deny.csv, user: who, item: what}}",
        f"recommend.users={{path: {tmp_path}/users.csv, user: id}}",
        "recommend.cap={attribute: brand, most: 2}",
        "recommend.exact_below=100",
        "recommend.recall=0.5",
        force=True,
    )

    assert lists.groupby("user_id").size().to_dict() == {"stranger": 20, "u150": 20, "u7": 3, "u8": 20}
    assert set(lists[lists.user_id == "u7"].item_id) == set(left)
    assert set(lists.item_id) <= set(eligible.item_id)
    assert lists.merge(items).groupby(["user_id", "brand"]).size().max() == 2
    assert lists.merge(seen).empty
    assert set(lists[lists.source == "trending"].user_id) == {"stranger"}
    assert {row.similar_item_id for row in intentgc.read("similar_items", config, spark).collect()} <= set(
        eligible.item_id
    )
    run = PublishedRun(config)
    assert all(shard.probes < shard.cells for shard in map(Shard.load, run.files.lists("infer").shards("recommend")))
    for user in ("u7", "stranger"):
        assert [entry.id for entry in run.recommend(user, 20)[0]] == lists[lists.user_id == user].item_id.tolist()

    scored = intentgc.score_pairs(spark.createDataFrame(lists[["user_id", "item_id"]]), config).toPandas()
    both, first = lists.merge(scored, on=["user_id", "item_id"]), lists[lists.user_id == "stranger"].iloc[0]
    assert both.score_y.tolist() == pytest.approx(lists.score.tolist(), abs=1e-4)
    assert explain(run, "stranger", first.item_id, 3).item.score == pytest.approx(first.score)

    def printed(user, k):
        print_user(run, user, k)
        return capsys.readouterr().out

    assert "publish" not in printed("u8", 20) + printed("stranger", 20)
    assert "Only 20 items are published" in printed("u8", 21)
    assert "not published: the user is not in recommend.users" in printed("u9", 20)
    assert "<td>Users who have a list</td><td>4</td><td>400</td>" in intentgc.report_html(config)


def test_only_eligible_items_count_towards_the_size_of_the_index(spark, shop, output_copy):
    config, _ = inferred(spark, output_copy, "recommend.where=in_stock", "recommend.exact_below=200")

    [shard] = map(Shard.load, PublishedRun(config).files.lists("infer").shards("recommend"))

    assert (len(shard.nodes), shard.cells) == (shop_table(shop, "items").in_stock.sum(), 1)


def test_an_earlier_model_serves_new_users_and_items_without_training(spark, shop, output_copy, tmp_path, caplog):
    items, users, searches = shop_table(shop, "items"), shop_table(shop, "users"), shop_table(shop, "searches")
    word = items.title[0].split()[0]
    deleted = set(items.item_id[150:170])
    pd.concat([items[~items.item_id.isin(deleted)], items[:1].assign(item_id="new item")]).to_parquet(
        tmp_path / "items.parquet"
    )
    pd.concat([users, pd.DataFrame({"user_id": ["blank"]})]).to_parquet(tmp_path / "users.parquet")
    pd.concat([searches, searches[:1].assign(user_id="searcher", query=word)]).to_parquet(tmp_path / "searches.parquet")
    (tmp_path / "deny.csv").write_text("item\ni1\nI2\n")
    paths = [
        f"{key}.path={tmp_path}/{name}.parquet"
        for key, name in [("items", "items"), ("users", "users"), ("links.query", "searches")]
    ]
    config = load_config(
        output_copy,
        [
            *paths,
            "model.history=9",
            "recommend.exclude_seen=false",
            f"recommend.deny={{path: {tmp_path}/deny.csv, item: item}}",
        ],
    )

    result = intentgc.run(config, spark, "2025-04-25", model="latest")

    lists = intentgc.read("recommendations", config, spark).toPandas()
    similar = intentgc.read("similar_items", config, spark).toPandas()
    assert "train" not in result.seconds
    assert result.model == str(PublishedRun(config, CUT).files.model().path)
    assert (lists.groupby("user_id").size() == 20).all()
    assert lists.groupby("user_id").source.first()[["blank", "searcher", "u1"]].tolist() == [
        "trending",
        "model",
        "model",
    ]
    recommender = intentgc.Recommender.published(config)
    of_its_niche, of_another = ([e.id for e in recommender.recommend(h, 200)] for h in (["i0", "i2"], ["i100", "i102"]))
    assert of_its_niche.index("new item") < of_another.index("new item")
    assert deleted.isdisjoint([*lists.item_id, *similar.similar_item_id, *of_its_niche])
    assert recommender.recommend(["i160"]) != recommender.recommend([])  # it is still learned from
    assert "trained with other values of model.history. Yours have no effect" in logged(caplog)
    assert "i1" not in set(lists.item_id)
    assert similar[similar.item_id == "new item"].similar_item_id.isin(items.item_id[:25]).sum() >= 4  # its niche
    assert len(lists.merge(shop_table(shop, "events"))) > 200
    assert result.metrics["test", "intentgc", "ndcg@10"] > 1.5 * result.metrics["test", "popularity", "ndcg@10"]

    # The day can be inferred again, and the model outlives the run that trained it.
    model, result = result.model, intentgc.infer(load_config(config, ["recommend.catalogue_only=false"]), spark)
    assert result.model == model
    assert deleted & set(intentgc.read("recommendations", config, spark).toPandas().item_id)
    maintenance.clean(spark, config, keep=1)
    assert [run.state for run in maintenance.list_runs(spark, config)] == ["published", "superseded", "removed"]
    assert {row.run_id for row in spark.read.format("delta").load(f"{config.output}/neighbors").collect()} == {
        result.run_id
    }
    assert len(intentgc.Recommender.published(config).recommend(["i5"], 3)) == 3
    with pytest.raises(InputError, match="no published run for 2025-04-20"):
        intentgc.read("recommendations", config, spark, CUT)
    assert "letter case. For example, 'I2' is 'i2' in the run's items" in logged(caplog)


def test_rules_that_leave_no_item_are_an_error(spark, output_copy):
    with pytest.raises(InputError, match=r"No item passes recommend\.where"):
        inferred(spark, output_copy, "recommend.where=price < 0")


@pytest.mark.parametrize(("kept", "setting", "eligible"), [(150, "null", 150), (60, "null", None), (60, "true", 60)])
def test_a_catalogue_that_lacks_most_items_is_partial_unless_the_config_says_otherwise(
    spark, output_copy, kept, setting, eligible
):
    run = open_published(spark, output_copy, None)
    run.config = load_config(run.config, [f"recommend.catalogue_only={setting}"])
    run.stages["prepare"].counts |= {"event_items": 200, "catalogued_items": kept, "catalogued_event_items": kept}
    (run.files.of("prepare") / "catalogued").remove()
    run.save("prepare", "catalogued", spark.range(kept).selectExpr("int(id) AS node"))

    assert save_rules(run, "infer", run.config.recommend_list()) == {"recommend": eligible or 200}
    assert ("lacks 140 of the events' 200 items" in "".join(catalogue_warnings(run))) == (eligible is None)
