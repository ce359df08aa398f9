import numpy as np
import pytest

from intentgc.dataset.views import FULL, VALIDATION
from intentgc.experiments.baselines.selection import Baseline, Embeddings, TrainingData, fit_best, pool_histories


@pytest.fixture
def data(spark, published, tmp_path):
    return lambda view: TrainingData(
        spark, published.store(tmp_path), published.vocabulary(), published.config, None, view
    )


def test_the_validation_view_lacks_the_slice(data, published):
    counts = published.result.counts

    assert data(VALIDATION).counts.sum() == counts["training_events"] < data(FULL).counts.sum() == counts["events"]


def test_settings_are_chosen_without_the_slice_and_then_fitted_on_all_events(data):
    fits = []

    def by_popularity(data, sign):
        fits.append((data.view, sign))
        users, items = np.ones((data.counts.shape[0], 1)), data.counts.sum(axis=0).A.T
        yield Embeddings("flat", users, 0 * items)
        yield Embeddings("counts", users, sign * items)

    embeddings = fit_best(Baseline(by_popularity, [{"sign": -1}, {"sign": 1}]), data)

    assert embeddings.name == "sign 1, counts"
    assert fits == [(VALIDATION, -1), (VALIDATION, 1), (FULL, 1)]


def test_without_decay_a_user_is_the_mean_of_their_items(data):
    full = data(FULL)
    user = int(np.flatnonzero(full.histories.lengths == 3)[0])

    flat = next(pool_histories(full, 5 * np.eye(full.counts.shape[1])))

    assert flat.users[user] == pytest.approx(full.counts[user].toarray()[0] / 3)
