import numpy as np
import pytest
from scipy.sparse import csr_matrix

from intentgc.experiments.baselines.walks import RandomStep, context_pairs, walk


def test_a_hop_follows_the_weights_and_a_node_without_edges_stays():
    step = RandomStep(csr_matrix(np.array([[0, 1, 3], [0, 0, 0], [1, 0, 0]])))

    moved = step(np.repeat([0, 1, 2], 4000), np.random.default_rng(0)).reshape(3, -1)

    assert np.bincount(moved[0]) / 4000 == pytest.approx([0, 0.25, 0.75], abs=0.02)
    assert (set(moved[1]), set(moved[2])) == ({1}, {0})


def test_a_walk_takes_its_kinds_of_edge_in_turn():
    within, across = (RandomStep(csr_matrix(np.eye(4)[order])) for order in ([1, 0, 3, 2], [2, 3, 0, 1]))

    assert walk(np.array([0]), [within, across], 5, np.random.default_rng(0)).tolist() == [[0, 1, 3, 2, 0]]


def test_contexts_lie_within_the_window_on_both_sides():
    pairs = set(zip(*context_pairs(np.array([[1, 2, 2, 3, 4]]), window=1), strict=True))

    assert pairs == {(1, 2), (2, 1), (2, 3), (3, 2), (3, 4), (4, 3)}
