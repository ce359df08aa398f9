import numpy as np
import pytest

from intentgc.utils.ranks import UNRANKED, exact_ranks


@pytest.mark.parametrize("pairs", [10, 300], ids=["few in a row", "many in a row"])
def test_ranks_follow_a_stable_sort_despite_ties_and_scores_that_are_not_finite(pairs):
    random = np.random.default_rng(0)
    scores = random.integers(150, size=(3, 100)).astype(np.float32)
    scores[0, :9], scores[1, 50:60], scores[2, 7] = -np.inf, np.nan, np.inf
    rows, items = np.divmod(random.permutation(300)[:pairs], 100)
    expected = np.where(np.isnan(scores), UNRANKED, 1 + np.argsort(np.argsort(-scores, kind="stable")))

    assert exact_ranks(scores, rows, items).tolist() == expected[rows, items].tolist()
