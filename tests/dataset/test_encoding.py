from collections import Counter

import numpy as np
import pyarrow as pa
import pytest

from intentgc.config import load_config
from intentgc.dataset.views import FULL, VALIDATION
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.dataset.vocabulary_fitting import fit_vocabulary
from intentgc.node_store.reader import ViewReader
from tests.support import shop_table


@pytest.fixture
def features(published, tmp_path):
    """A node's {feature: {value: weight}} in a view."""
    store, table = published.store(tmp_path), published.vocabulary().table.to_pylist()
    nodes = published.prepared("nodes").set_index(["side", "node_id"]).node

    def of(side, node_id, view=FULL):
        rows, found = ViewReader(store, view, published.config).tokens(side, np.array([nodes[side, node_id]])), {}
        for token, weight in zip(rows.values, rows.weights, strict=True):
            found.setdefault(table[token]["feature"], Counter())[table[token]["value"]] += weight
        return found

    return of


def test_an_item_has_the_mean_of_each_kind_of_attribute(shop, features):
    items = shop_table(shop, "items")
    words = Counter(word for title in items.title for word in set(title.split()))
    item = next(item for item in items.itertuples() if min(words[word] for word in item.title.split()) == 1)
    title = set(item.title.split())

    found = features("item", item.item_id)

    expected = Counter(word if words[word] > 1 else None for word in title)
    assert found["field:title"] == pytest.approx({word: count / len(title) for word, count in expected.items()})
    assert found["field:brand"] == {item.brand: 1}
    assert set(found["field:properties"]) == set(item.properties)
    assert found["field:categories"] == {item.categories[0]: 0.5, " > ".join(item.categories): 0.5}
    assert found["id"] == {item.item_id: 1}


def test_numbers_fall_into_ordered_buckets_of_equal_size(shop, features):
    buckets = [
        int(*features("item", item)["field:price"]) for item in shop_table(shop, "items").sort_values("price").item_id
    ]

    assert buckets == sorted(buckets)
    assert max(Counter(buckets).values()) <= 200 / 16 + 2


@pytest.mark.parametrize("view", [VALIDATION, FULL])
def test_behaviour_counts_only_the_events_of_the_view(shop, published, features, view):
    events = published.prepared("events").merge(shop_table(shop, "users"), on="user_id")
    events = events[~events.held_out | (view == FULL)].drop_duplicates(["user_id", "item_id"])

    assert len(events) > 1000
    for item, visits in list(events.groupby("item_id"))[:40]:
        found = features("item", item, view)
        assert found["item_events"] == {str(int(np.log2(1 + len(visits)))): 1}
        cities = visits.city.value_counts()
        assert sorted(cities[list(found["visitors:city"])]) == sorted(cities[:3])
    for user, count in events.user_id.value_counts()[::20].items():
        assert features("user", user, view)["user_events"] == {str(int(np.log2(1 + count))): 1}


def test_the_cap_keeps_the_commonest_values_and_an_unknown_slot(shop, published):
    config = load_config(published.config, ["features={max_vocabulary: 3, max_item_ids: 5}"])

    fitted = fit_vocabulary(*(published.run.load("prepare", name) for name in ("attributes", "events")), config)

    values = fitted.table.to_pandas().groupby("feature").value.agg(list)
    brands = shop_table(shop, "items").brand.value_counts()
    assert values["field:brand"][0] is None
    assert sorted(brands[values["field:brand"][1:]]) == sorted(brands[:3])
    assert len(values["id"]) == 1 + 5


def test_tokens_are_matched_between_vocabularies_by_meaning():
    def vocabulary(*rows):
        return Vocabulary(pa.table(dict(zip(("feature", "value"), zip(*rows, strict=True), strict=True))), {})

    old = vocabulary(("a", None), ("a", "x"), ("b", None), ("b", "y"))
    new = vocabulary(("a", None), ("a", "y"), ("b", None), ("b", "x"), ("b", "y"))

    assert new.tokens_in(old).tolist() == [0, -1, 2, -1, 3]
