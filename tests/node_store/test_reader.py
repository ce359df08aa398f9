import numpy as np
import pytest
from numpy.testing import assert_allclose

from intentgc.node_store.reader import History, ViewReader, distances
from tests.support import shop_table

DAY = 86_400.0


def test_a_baskets_events_are_equally_far_and_no_basket_spans_two_users():
    lengths, days = np.array([0, 4, 0, 2, 1]), np.array([1, 1, 2, 4, 4, 4, 9])

    since = np.expm1(distances(lengths, days * DAY))

    assert_allclose(since, [[2.5, 3], [2.5, 3], [1, 2], [0, 0], [0.5, 0], [0.5, 0], [0, 0]], rtol=1e-6)


def test_events_without_times_are_weighed_by_their_order_alone():
    events = History.without_times(np.array([7, 3, 7]))

    assert_allclose(np.expm1(events.distances), [[2, 0], [1, 0], [0, 0]], rtol=1e-6)


@pytest.mark.parametrize("view", [3, 4])
def test_a_label_reads_just_the_searches_that_led_to_earlier_baskets(shop, published, tmp_path, view):
    vocabulary, store = published.vocabulary(), published.store(tmp_path)
    tokens, searches = vocabulary.table.to_pandas(), shop_table(shop, "searches")
    events = published.prepared("events").sort_values("seconds")
    labels = events[events.groupby("user").cumcount() == 5]

    found = ViewReader(store, view, published.config).user_tokens(
        labels.user.to_numpy(), np.full(len(labels), 5), vocabulary.feature_of_token
    )

    counts = []
    for row, label in enumerate(labels.itertuples()):
        previous = events[events.user == label.user].seconds.iloc[4]
        earlier = searches[(searches.user_id == label.user_id) & (searches.time.astype("int64") / 1e6 <= previous)]
        is_query = (found.row_ids() == row) & (tokens.feature[found.values] == "field:query").to_numpy()
        assert_allclose(found.weights[is_query], np.full(len(earlier), 1 / max(len(earlier), 1)))
        assert set(tokens.value[found.values[is_query]].dropna()) <= set(earlier["query"])
        counts.append(len(earlier))
    assert 100 < sum(counts) < len(searches) / 2
