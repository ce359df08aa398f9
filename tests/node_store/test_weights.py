import numpy as np
import pytest
import torch

from intentgc.model.pooling import pool
from intentgc.node_store.weights import drop_out, gather_rows, padded_mean
from intentgc.utils.ragged import Ragged


def table(*rows):
    ids = np.array([one for row in rows for one in row], np.int32)
    return Ragged.from_lengths(np.array(list(map(len, rows))), ids, ids.astype(np.float32))


def test_a_row_joins_a_nodes_entries_from_each_table():
    rows = gather_rows([table([1, 2], [], [3]), table([4], [], [5, 6])], np.array([2, 1, 0, 2]))

    assert rows.lengths.tolist() == [3, 0, 3, 3]
    assert rows.values.tolist() == rows.weights.tolist() == [3, 5, 6, 1, 2, 4, 3, 5, 6]


def test_dropout_keeps_each_id_with_its_chance_and_the_expected_weight():
    rows = gather_rows([table([1, 2])], np.zeros(10_000, int))

    thinned = drop_out(rows, np.array([1, 0.8, 0.25], np.float32), np.random.default_rng(0))

    assert np.bincount(thinned.values)[1:] == pytest.approx([8000, 2500], rel=0.05)
    assert np.bincount(thinned.values, thinned.weights)[1:] == pytest.approx([10_000, 20_000], rel=0.05)
    assert np.bincount(thinned.lengths) == pytest.approx([1500, 6500, 2000], rel=0.1)


def test_a_batch_that_dropout_empties_pools_to_zeros():
    empty = drop_out(
        gather_rows([table([0])], np.zeros(2, int)), np.array([1e-9], np.float32), np.random.default_rng(0)
    )
    vectors = torch.zeros(0, 3, requires_grad=True)

    pooled = pool(empty, vectors)
    pooled.sum().backward()

    assert pooled.tolist() == [[0, 0, 0]] * 2


def test_a_short_list_is_padded_with_its_best_neighbor_and_an_empty_one_with_the_node():
    neighbors = Ragged.from_lengths(
        np.array([0, 2, 4, 0]), np.array([5, 6, 1, 2, 3, 4], np.int32), np.ones(6, np.float32)
    )

    padded = padded_mean(neighbors, np.array([10, 11, 12, 13]), size=4)

    assert padded.lengths.tolist() == [1, 2, 4, 1]
    assert padded.values.tolist() == [10, 5, 6, 1, 2, 3, 4, 13]
    assert padded.weights.tolist() == [1, 0.75, 0.25, 0.25, 0.25, 0.25, 0.25, 1]
