from collections import defaultdict

import numpy as np
import pandas as pd
import pytest

import intentgc
from intentgc.config.settings import Translate
from intentgc.dataset.views import FULL, VALIDATION
from intentgc.scoring.factors import item_factors
from intentgc.scoring.walks import as_floats
from intentgc.utils.ragged import Ragged
from tests.graph.test_translation import assert_closest, brute_force
from tests.support import shop_table


def edges_from_the_files(shop):
    events, items, users, searches = (shop_table(shop, name) for name in ("events", "items", "users", "searches"))
    values = {
        "title": items.title.str.split(),
        "brand": items.brand,
        "shop": items.shop,
        "properties": items.properties,
        "categories": items.categories.map(lambda path: [path[0], tuple(path)]),
    }
    edges = {
        "user-item-user": events[["user_id", "item_id"]],
        "item-user-item": events[["item_id", "user_id"]],
        "user-city-user": users[["user_id", "city"]],
        "user-query-user": searches[["user_id", "query"]],
    }
    for name, column in values.items():
        edges[f"item-{name}-item"] = pd.DataFrame({"item_id": items.item_id, "value": column}).explode("value")
        edges[f"user-{name}-user"] = events.merge(edges[f"item-{name}-item"])[["user_id", "value"]]
    return edges


def test_every_relation_equals_brute_force_on_the_source_files(spark, shop, published):
    found = defaultdict(lambda: defaultdict(lambda: ([], [])))
    for row in intentgc.read("neighbors", published.config, spark).orderBy("rank").collect():
        neighbors, weights = found[row.relation][row.node_id]
        neighbors.append(row.neighbor_id)
        weights.append(row.weight)
        assert row.rank == len(neighbors)

    edges = edges_from_the_files(shop)

    assert found.keys() == {*edges, "item-next-item", "item-previous-item"}
    for relation, pairs in edges.items():
        assert_closest(found[relation], brute_force(pairs.itertuples(index=False), None, Translate()), 10)


@pytest.mark.parametrize(
    ("view", "with_slice", "fold"), [(0, False, 0), (1, False, 1), (2, False, None), (3, True, 0), (4, True, 1)]
)
def test_a_training_view_is_built_without_its_labels(published, tmp_path, view, with_slice, fold):
    events, store = published.prepared("events"), published.store(tmp_path)
    held = events[(~events.held_out | with_slice) & (events.fold != fold)]
    table = store.neighbors("item", view)["item-user-item"]

    found = {
        node: (table[node].tolist(), table.weights[start : start + length].tolist())
        for node, (start, length) in enumerate(zip(table.starts, table.lengths, strict=True))
        if length
    }

    assert_closest(found, brute_force(zip(held["item"], held.user, strict=True), None, Translate()), 10)
    counts = held.groupby("item").user.nunique().reindex(range(store.sizes["item"]), fill_value=0)
    assert store.activity("item", view).events.tolist() == counts.tolist()


@pytest.mark.parametrize("view", [VALIDATION, FULL])
def test_the_tables_of_paths_are_cosines_of_their_own_view(published, tmp_path, view):
    events = published.prepared("events")
    held = events[~events.held_out | (view == FULL)]
    graph = published.run.files.paths().open(view, tmp_path)
    rows = graph.tables["item-user-item"].take(np.arange(len(graph.events)))
    strength = np.log1p(len(rows) / events.groupby("user")["item"].nunique()) ** 2
    users = {item: set(group) for item, group in held.groupby("item").user}
    first, second = rows.row_ids()[0], rows.values[0]
    norms = [strength[list(users[item])].sum() ** 0.5 for item in (first, second)]

    assert published.config.translate.neighbors < rows.lengths.max() <= published.config.paths.neighbors
    assert as_floats(rows.weights)[0] == pytest.approx(
        strength[list(users[first] & users[second])].sum() / np.prod(norms), 2**-8
    )
    assert all(users[item] & users[other] for item, other in zip(rows.row_ids(), rows.values, strict=True))


@pytest.mark.parametrize("view", [VALIDATION, FULL])
def test_walks_and_factors_are_of_their_own_view(published, tmp_path, view):
    events = published.prepared("events")
    held, graph = events[~events.held_out | (view == FULL)], published.run.files.paths().open(view, tmp_path)
    had = np.zeros((published.run.size("user"), len(graph.events)))
    had[held.user, held["item"]] = 1
    degrees = np.maximum(np.bincount(events.drop_duplicates(["user", "item"]).user, minlength=len(had)), 1)
    scaled = had / np.sqrt(np.maximum(had.sum(axis=0), 1)) / np.sqrt(degrees)[:, None]
    rows = graph.walks.take(np.arange(len(graph.events)))
    factors = item_factors(Ragged.from_pairs(*np.nonzero(had), len(had)), len(graph.events), 64)

    assert rows.lengths.max() > published.config.paths.neighbors
    np.testing.assert_allclose(as_floats(rows.weights), (scaled.T @ scaled)[rows.row_ids(), rows.values], 2**-7)
    np.testing.assert_allclose(graph.factors @ graph.factors.T, factors @ factors.T, atol=1e-4)
