"""The shop's 400 users in four shards, beside the same run in one."""

import itertools
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import torch

import intentgc
from intentgc.config import load_config
from intentgc.config.settings import Translate
from intentgc.dataset.shards import count_shards
from intentgc.dataset.views import FULL, VALIDATION
from intentgc.errors import InputError
from intentgc.node_store.store import NodeStore
from intentgc.runs.publishing import open_published
from intentgc.storage.paths import StoragePath
from intentgc.training.distributed import DistributedContext
from intentgc.training.loop import Trainer
from intentgc.utils.ranges import Ranges
from tests.graph.test_translation import assert_closest, brute_force
from tests.model.recursive import Recursive
from tests.support import CUT, Published, rows_of


@pytest.fixture(scope="module")
def sharded(spark, published, tmp_path_factory):
    config = load_config(published.config, ["features.shard_users=100"], str(tmp_path_factory.mktemp("sharded")))
    result = intentgc.run(config, spark, CUT)
    return Published(config, result, open_published(spark, config, None))


def trainer_of(sharded, scratch, *settings, context=DistributedContext(), checkpoint=None):  # noqa: B008
    torch.set_num_threads(1)
    config, model = sharded.untrained(*settings)
    return Trainer(model, sharded.store(scratch), sharded.vocabulary(), config, context, checkpoint)


@pytest.mark.parametrize(
    ("users", "events", "shards"),
    [(100_000, 10**6, 1), (10**6, 10**7, 10), (100_000, 10**7, 5), (2500, 10**7, 1), (50_000, 10**9, 10)],
)
def test_shards_follow_the_users_and_long_histories(users, events, shards):
    assert count_shards(users, events, 100_000) == shards


def test_shards_change_neither_the_neighbors_table_nor_much_of_the_quality(spark, published, sharded):
    one, four = (intentgc.read("neighbors", run.config, spark) for run in (published, sharded))
    key = ("test", "intentgc", "ndcg@10")

    assert sharded.result.counts["shards"] == 4
    assert rows_of(four) == rows_of(one)
    assert sharded.result.metrics[key] == pytest.approx(
        published.result.metrics[key], rel=0.15
    )  # shards this tiny cost 8%


def test_embeddings_read_neighbours_from_other_shards(spark, sharded, tmp_path):
    store = sharded.store(tmp_path)
    recursive = Recursive(sharded.run.files.model().load(), store, sharded.config, sharded.vocabulary())
    ids = sharded.prepared("nodes").set_index(["side", "node"]).node_id
    table = dict(intentgc.read("user_embeddings", sharded.config, spark).select("user_id", "embedding").collect())

    assert len(table) == 400
    for user in (0, 99, 100, 250, 399):
        assert len({n // 100 for rows in store.neighbors("user", FULL).values() for n in rows[user]}) > 1
        np.testing.assert_allclose(table[ids["user", user]][:32], recursive.embed("user", user), 2**-11, 2e-5)


def test_a_shard_holds_its_own_users_with_their_closest_among_them_and_leaves_no_file(sharded, tmp_path):
    events, shard = sharded.prepared("events"), sharded.store(tmp_path).shard(2)
    own = events[events.user.between(200, 299)].assign(user=lambda rows: rows.user - 200)
    table, held = shard.neighbors("user", VALIDATION)["user-item-user"], own[~own.held_out]
    weights = table.with_values(table.weights)
    found = {user: (table[user].tolist(), weights[user].tolist()) for user in np.flatnonzero(table.lengths)}

    assert_closest(found, brute_force(zip(held.user, held["item"], strict=True), None, Translate()), 10)
    assert shard.histories.items.lengths.tolist() == np.bincount(own.user, minlength=100).tolist()
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == []


@pytest.mark.parametrize("ranks", [1, 3, 8])
def test_in_an_epoch_the_ranks_read_every_shard_and_never_the_same_user_at_once(sharded, tmp_path, ranks):
    drawn = []
    for rank in range(ranks):
        trainer = trainer_of(sharded, tmp_path, context=DistributedContext(rank, ranks))
        feed = trainer.feed(FULL)
        for step in range(trainer.epoch):
            store, stream = feed.at(step)
            drawn += [(step, rank, store.nodes["user"][user]) for user in stream.draw(step)[0].users]
            assert store.sizes["user"] == 100

    rows = pd.DataFrame(drawn, columns=["step", "rank", "user"])
    assert rows.user.nunique() > 380
    assert rows.groupby(["step", "user"])["rank"].nunique().max() == 1


def test_an_epoch_covers_shards_that_are_too_small_to_fill_a_batch(published, tmp_path):
    files = replace(published.run.files.store(), shards=Ranges(400, 40), relations=())
    config, model = published.untrained("relations=[]")
    trainer = Trainer(model, NodeStore(files, tmp_path), published.vocabulary(), config, DistributedContext())
    feed, users = trainer.feed(FULL), set()

    for step in range(trainer.epoch):
        store, stream = feed.at(step)
        users |= {store.nodes["user"][user] for user in stream.draw(step)[0].users}

    assert len(users) > 380


def test_a_first_shard_without_events_is_refused(published, tmp_path):
    shutil.copytree(str(published.run.files.of("prepare")), tmp_path / "prepared")
    for file in (tmp_path / "prepared/histories").glob("*.parquet"):
        pq.write_table(pq.read_table(file, filters=[("node", ">=", 10)]), file)
    files = replace(published.run.files.store(), prepared=StoragePath(str(tmp_path / "prepared")))
    files = replace(files, shards=Ranges(400, 40), relations=())
    config, model = published.untrained("relations=[]")

    with pytest.raises(InputError, match=r"None of the 10 users .* Raise features\.shard_users"):
        Trainer(model, NodeStore(files, tmp_path), published.vocabulary(), config, DistributedContext())


def test_a_training_that_is_resumed_in_a_later_shard_equals_an_unbroken_one(sharded, tmp_path, monkeypatch):
    checkpoint, steps = StoragePath(str(tmp_path / "checkpoint")), itertools.count()
    settings = ["train.checkpoint_seconds=0", "model.trend=false"]
    broken = trainer_of(sharded, tmp_path, *settings, checkpoint=checkpoint)
    step = broken._step
    monkeypatch.setattr(broken, "_step", lambda *arguments: step(*arguments) if next(steps) < 17 else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        broken.train()

    resumed = trainer_of(sharded, tmp_path, *settings, checkpoint=checkpoint)

    assert resumed.progress.step == 17
    unbroken = trainer_of(sharded, tmp_path, *settings).train().weights
    torch.testing.assert_close(resumed.train().weights, unbroken, atol=0, rtol=0)


def test_the_validation_slice_is_scored_over_all_shards(spark, sharded):
    events = sharded.prepared("events")
    later = events[events.held_out & events.is_first & events.user.isin(events.user[~events.held_out])]

    metrics = intentgc.evaluate(load_config(sharded.config, ["evaluate.gap=100"]), spark).metrics

    assert metrics["validation", "published", "users"] == later.user.nunique()
