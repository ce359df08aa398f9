import math

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from sklearn.metrics import roc_auc_score

from intentgc.evaluation.metrics import auc, metrics_of
from intentgc.evaluation.ranking import Catalogue, rank_batches
from intentgc.utils.ragged import Ragged
from intentgc.utils.ranks import SharedOrder, exact_ranks, top_of_rows

USERS = pa.schema(
    dict.fromkeys(["node", "activity"], pa.int32())
    | dict.fromkeys(["seen", "wanted"], pa.list_(pa.int32()))
    | {"unknown": pa.int32(), "types": pa.list_(pa.list_(pa.string()))}
    | {"vectors": pa.struct({"model": pa.list_(pa.float32())})}
)


def metrics(users, catalogue, k):
    batch = pa.record_batch(list(map(list, zip(*users, strict=True))), USERS)
    ranked = pa.Table.from_batches(list(rank_batches([batch], catalogue, k, exclude_seen=True)))
    return metrics_of(ranked, k, len(catalogue.events))


@pytest.fixture(scope="module")
def worked():
    """300 items. The model ranks them 0, 1, 2, ... for a vector of 1, and popularity ranks them backwards."""
    order = np.arange(300, dtype=np.float32)[:, None]
    catalogue = Catalogue(
        np.arange(300), [np.arange(300) // 10], {"model": -order}, {"popularity": SharedOrder(order[:, 0])}
    )
    users = [
        # Ranks 1, 3 and 150, since item 0 is seen.
        (0, 1, [0], [1, 3, 150], 0, [["view"], ["view", "buy"], ["buy"]], ([1.0],)),
        (1, 9, [], [299], 1, [["view"], ["buy"]], ([1.0],)),  # rank 300, and an item that is not in the catalogue
        (2, 9, [], [298], 0, [["view"]], ([-1.0],)),  # rank 2
    ]
    return metrics(users, catalogue, k=3)


def test_list_metrics_equal_the_worked_example(worked):
    second = 1 / math.log2(3)
    first_user = (1 + 1 / 2) / (1 + second + 1 / 2)

    assert worked["model", "recall@3"] == pytest.approx((2 / 3 + 0 + 1) / 3)
    assert worked["model", "hit_rate@3"] == pytest.approx(2 / 3)
    assert worked["model", "ndcg@3"] == pytest.approx((first_user + 0 + second) / 3)
    assert worked["model", "ndcg@3_stderr"] == pytest.approx(np.std([first_user, 0, second], ddof=1) / 3**0.5)
    assert worked["popularity", "ndcg@3"] == pytest.approx((0 + 1 / (1 + second) + second) / 3)
    leads = [first_user - 0, 0 - 1 / (1 + second), second - second]
    assert worked["model", "ndcg@3_lead"] == pytest.approx(np.mean(leads))
    assert worked["model", "ndcg@3_lead_stderr"] == pytest.approx(np.std(leads, ddof=1) / 3**0.5)
    assert worked["model", "coverage@3"] == pytest.approx(len({1, 2, 3} | {0, 1, 2} | {299, 298, 297}) / 300)
    assert worked["popularity", "item_events@3"] == 298


def test_scaled_mrr_equals_the_papers_formula(worked):
    assert worked["model", "pairs"] == 6
    assert worked["model", "scaled_mrr"] == pytest.approx((1 + 1 + 1 / 2 + 1 / 3 + 0 + 1) / 6)


def test_segments_count_only_their_own_pairs(worked):
    assert worked["model", "recall@3/rare_items"] == pytest.approx((1 + 0) / 2)
    assert worked["model", "users/new_items"] == 1
    assert worked["model", "recall@3/light_users"] == pytest.approx(2 / 3)
    assert worked["model", "recall@3/heavy_users"] == pytest.approx(1 / 2)


def test_each_event_type_counts_the_pairs_that_have_it(worked):
    assert worked["model", "recall@3/type_buy"] == pytest.approx((1 / 2 + 0) / 2)
    assert worked["model", "recall@3/type_view"] == pytest.approx((1 + 0 + 1) / 3)


def test_a_nan_score_is_a_miss_and_hides_no_other_item():
    vectors = np.array([[np.nan], [3], [2], [1]], np.float32)
    catalogue = Catalogue(np.ones(4, int), [], {"model": vectors}, {"popularity": SharedOrder(vectors[:, 0])})

    found = metrics([(0, 0, [], [0], 0, [[]], ([1.0],))], catalogue, k=10)

    for model in ("model", "popularity"):
        assert (found[model, "ndcg@10"], found[model, "auc_uniform"]) == (0, 0)
    assert found["model", "coverage@10"] == 3 / 4
    assert ("model", "ndcg@10_stderr") not in found  # one user has none


def test_auc_equals_scikit_learn_with_ties():
    random = np.random.default_rng(0)
    positive, negative = ((random.normal(mean, 2, 200)).round() for mean in (1, -1))

    found = auc(np.append(positive, 9), np.append(negative, np.nan))  # the last pair has no negative

    assert found == pytest.approx(roc_auc_score([1] * 200 + [0] * 200, [*positive, *negative]))


@given(
    arrays(
        np.float32,
        st.tuples(st.integers(1, 3), st.integers(1, 90)),
        elements=st.sampled_from([-np.inf, -1, 0, 2, 3]),
    ),
    st.integers(1, 5),
)
def test_ranks_and_tops_equal_a_stable_sort(scores, k):
    order = np.argsort(-scores, axis=1, kind="stable")

    top = top_of_rows(scores, k)
    ranks = exact_ranks(scores, np.zeros(scores.shape[1], int), order[0])

    assert ranks.tolist() == list(range(1, scores.shape[1] + 1))
    for row, items in enumerate(order):
        assert top[row].tolist() == [item for item in items[:k] if np.isfinite(scores[row, item])]


@given(arrays(np.float32, st.integers(1, 30), elements=st.sampled_from([0, 2, 3])), st.integers(1, 5), st.data())
def test_a_shared_order_equals_a_stable_sort_less_each_users_skipped_items(scores, k, data):
    gone = data.draw(st.lists(st.lists(st.integers(0, len(scores) - 1), unique=True), min_size=1, max_size=4))
    skipped = Ragged.from_lengths(np.array(list(map(len, gone))), np.concatenate(gone).astype(np.int32))
    order = SharedOrder(scores)

    top = order.top(k, skipped)

    for row, items in enumerate(gone):
        left = np.array([item for item in np.argsort(-scores, kind="stable") if item not in items], int)
        assert top[row].tolist() == left[:k].tolist()
        assert order.ranks(np.full(len(left), row), left, skipped).tolist() == list(range(1, len(left) + 1))
