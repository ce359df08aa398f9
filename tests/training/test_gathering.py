import numpy as np
from numpy.testing import assert_allclose

from intentgc.training.gathering import Events, distances

DAY = 86_400.0


def test_a_baskets_events_are_equally_far_and_no_basket_spans_two_users():
    lengths, days = np.array([0, 4, 0, 2, 1]), np.array([1, 1, 2, 4, 4, 4, 9])

    since = np.expm1(distances(lengths, days * DAY))

    assert_allclose(since, [[2.5, 3], [2.5, 3], [1, 2], [0, 0], [0.5, 0], [0.5, 0], [0, 0]], rtol=1e-6)


def test_events_without_times_are_weighed_by_their_order_alone():
    events = Events.without_times(np.array([7, 3, 7]))

    assert_allclose(np.expm1(events.distances), [[2, 0], [1, 0], [0, 0]], rtol=1e-6)
