import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from intentgc.training.negatives import NegativeSampler
from intentgc.utils.ragged import Ragged

LEAVES = np.array([0, 0, 0, 0, 1, 2, 2, -1])
ROOTS = np.array([0, 0, 0, 0, 1, 1, 1, -1])
WEIGHTS = np.array([70, 20, 10, 500, 5, 30, 10, 55])


def shares(sampler, positive, owned, draws=40_000):
    owned = Ragged.from_lengths(np.array([len(owned)]), np.array(owned, int))
    drawn = sampler.draw(np.full(draws, positive), np.zeros(draws, int), owned, np.arange(draws))
    return {int(item): count / draws for item, count in zip(*np.unique(drawn, return_counts=True), strict=True)}


@pytest.fixture
def sampler():
    return NegativeSampler(8, [LEAVES, ROOTS], WEIGHTS)


def test_negatives_follow_the_weights_of_the_leaf_category():
    sampler = NegativeSampler(8, [LEAVES, ROOTS], np.array([70, 20, 10, 40, 5, 30, 10, 55]))

    assert shares(sampler, 3, [3]) == pytest.approx({0: 0.7, 1: 0.2, 2: 0.1}, abs=0.01)


def test_a_best_seller_does_not_push_draws_out_of_its_category(sampler):
    assert shares(sampler, 3, [3]) == pytest.approx({0: 0.7, 1: 0.2, 2: 0.1}, abs=0.01)


def test_the_users_own_items_are_redrawn(sampler):
    assert shares(sampler, 2, [2, 3]) == pytest.approx({0: 7 / 9, 1: 2 / 9}, abs=0.01)


def test_a_leaf_with_no_other_item_widens_to_the_root(sampler):
    assert shares(sampler, 4, [4]) == pytest.approx({5: 0.75, 6: 0.25}, abs=0.01)


def test_an_item_with_no_category_draws_from_the_catalogue(sampler):
    assert shares(sampler, 7, [7]) == pytest.approx(dict(enumerate(WEIGHTS[:7] / 645)), abs=0.01)


def test_without_weights_draws_are_uniform():
    assert shares(NegativeSampler(5), 0, [1]) == pytest.approx({2: 1 / 3, 3: 1 / 3, 4: 1 / 3}, abs=0.01)


@given(st.sets(st.integers(0, 7)), st.integers(0, 7))
def test_a_negative_is_never_the_users_own_and_is_missing_only_when_none_exists(owned, positive):
    drawn = shares(NegativeSampler(8, [LEAVES, ROOTS], WEIGHTS), positive, sorted(owned), draws=50)

    assert drawn.keys() <= (set(range(8)) - owned - {positive} or {-1})
