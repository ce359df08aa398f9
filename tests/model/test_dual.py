import numpy as np
import pytest
import torch

import intentgc
from intentgc.config import SIDES
from intentgc.dataset.views import FULL
from intentgc.inference.layers import LayerComputer
from intentgc.inference.neighbor_means import NeighborMeans
from intentgc.inference.passes import embeddings_name, layer_name, means_name, plan_passes, side_of
from intentgc.model.folder import ModelFolder
from intentgc.node_store.reader import ViewReader
from intentgc.storage.paths import StoragePath
from intentgc.training.batches import BatchBuilder
from intentgc.training.snapshot import Snapshot
from tests.model.recursive import Recursive

NODES = np.array([3, 50, 7, 120, 199])


@pytest.mark.parametrize(
    "settings",
    [[], ["model.layers=2", "model.history=3"], ["model.layers=0"], ["recipe=paper", "model.dense=[16,8,4]"]],
    ids=["default", "two layers", "no layers", "paper"],
)
@torch.no_grad()
def test_batched_and_layer_wise_embeddings_equal_recursive_gathering(published, tmp_path, settings):
    config, model = published.untrained(*settings)
    store, vocabulary = published.store(tmp_path), published.vocabulary()
    for weight in model.eval().calibration_parameters().values():
        weight += 0.2 * torch.randn_like(weight) * weight.requires_grad
    reader, recursive, width = (
        ViewReader(store, FULL, config),
        Recursive(model, store, config, vocabulary),
        config.model.dense[-1],
    )

    batched = model(BatchBuilder(store, config, vocabulary).build(reader, NODES, items=NODES))
    stored = {}
    for names in plan_passes(config):
        computer = LayerComputer(model, vocabulary, reader, dict(stored).__getitem__)
        stored |= {name: computer.compute(name, np.arange(store.sizes[side_of(name)])) for name in names}
        for layer in (n for n in range(config.layers("user")) if layer_name("user", n) in names):
            users = np.arange(store.sizes["user"])
            means = NeighborMeans(reader.neighborhoods("user", users).neighbors, 1, config.model.width)
            for part in np.array_split(users, 3):
                means.add(part, np.zeros_like(part), stored[layer_name("user", layer)][part])
            stored[means_name(layer)] = means.of_layer(0)

    for side, vectors in zip(SIDES, batched, strict=True):
        expected = torch.stack([recursive.embed(side, node) for node in NODES.tolist()])
        assert expected.std(dim=0).mean() > 1e-3
        torch.testing.assert_close(vectors, expected, atol=2e-5, rtol=0)
        np.testing.assert_allclose(stored[embeddings_name(side)][NODES, :width], expected, atol=2e-5)


def test_the_embeddings_from_executors_equal_recursive_gathering(spark, published, tmp_path):
    recursive = Recursive(
        published.run.files.model().load(), published.store(tmp_path), published.config, published.vocabulary()
    )
    nodes = published.prepared("nodes").set_index(["side", "node"]).node_id

    for side in SIDES:
        table = dict(
            intentgc.read(f"{side}_embeddings", published.config, spark).select(f"{side}_id", "embedding").collect()
        )
        assert len(table) == len(nodes[side])
        for node in NODES.tolist():
            np.testing.assert_allclose(table[nodes[side, node]][:32], recursive.embed(side, node), 2**-11, 2e-5)


@pytest.mark.parametrize("settings", [[], ["model.features=concat"]])
@torch.no_grad()
def test_neighbours_from_a_fresh_snapshot_give_the_same_embeddings_from_fewer_nodes(published, tmp_path, settings):
    config, model = published.untrained("train.through_items_below=0", "model.history=2", *settings)
    store, vocabulary = published.store(tmp_path), published.vocabulary()
    reader, builder = ViewReader(store, FULL, config), BatchBuilder(store, config, vocabulary)
    snapshot = Snapshot(model.eval(), store, config, vocabulary)
    snapshot.take(store, FULL)

    afresh, read = (builder.build(reader, NODES[:2], items=NODES[:1], snapshot=one) for one in (None, snapshot))

    torch.testing.assert_close(model(read), model(afresh), atol=1e-5, rtol=0)
    assert len(read.item_tokens) < len(afresh.item_tokens)


@pytest.mark.parametrize("setting", ["model.layers=2", "model.aggregate=padded", "train.snapshot_memory_mb=0"])
def test_there_is_no_snapshot_where_a_user_could_read_their_own_label_or_it_is_too_large(published, tmp_path, setting):
    config, model = published.untrained("train.through_items_below=0", setting)

    snapshot = Snapshot(model, published.store(tmp_path), config, published.vocabulary())

    assert (snapshot.users, snapshot.items, snapshot.history_items) == (None, None, None)


def test_a_batch_holds_each_distinct_node_once_in_each_layer(published, tmp_path):
    config, _ = published.untrained("model.layers=2")
    store = published.store(tmp_path)
    builder = BatchBuilder(store, config, published.vocabulary())

    batch = builder.build(ViewReader(store, FULL, config), items=np.array([5, 5, 9]))

    def with_neighbors(nodes):
        return nodes | {n for table in store.neighbors("item", FULL).values() for node in nodes for n in table[node]}

    assert [len(hop.rarity) for hop in batch.items.hops] == [len(with_neighbors({5, 9})), 2]
    assert sorted(builder.items.ids) == sorted(with_neighbors(with_neighbors({5, 9})))
    assert len(np.unique(batch.tokens)) == len(batch.tokens)


def test_concatenated_features_keep_to_their_own_columns(published):
    _, model = published.untrained("recipe=paper")

    columns = model.table("item").columns

    assert columns.sum(dim=0).tolist() == [1] * 32
    assert model.table("item") is not model.table("user")


def test_a_loaded_table_stays_in_16_bits_and_outlives_a_change_of_its_file(published, tmp_path):
    folder = ModelFolder(StoragePath(str(tmp_path)))
    published.run.files.model().copy_to(folder.path)
    wanted = published.run.files.model().weights()

    model = folder.load()
    with (tmp_path / "weights.safetensors").open("r+b") as file:
        file.write(bytes((tmp_path / "weights.safetensors").stat().st_size))

    assert model.table("item").embedding.weight.dtype == torch.float16
    torch.testing.assert_close(model.state_dict(), wanted, check_dtype=False)
    torch.testing.assert_close(model.table("item")(torch.arange(9)), wanted["tables.shared.embedding.weight"][:9])
