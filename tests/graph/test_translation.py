import math
import tempfile
from collections import Counter, defaultdict
from itertools import pairwise, product

import numpy as np
import pytest
from chispa import assert_df_equality
from hypothesis import given
from hypothesis import strategies as st
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.dataset.views import FULL
from intentgc.errors import InputError
from intentgc.graph.kernel import ARCS, TopNeighbors, merge_neighbors, top_neighbors
from intentgc.graph.tiles import NEIGHBOR_LISTS, Destination, Output, Task
from intentgc.graph.translation import (
    auxiliary_degrees,
    auxiliary_id,
    degrees_by_grouping,
    measure,
    save_closest_neighbors,
)
from intentgc.graph.workload import Tiling, Workload, plan_tiles, require_affordable
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged
from tests.support import logged


def brute_force(edges, node_count, settings):
    """Every pair's similarity, from (node, auxiliary) edges."""
    members = defaultdict(set)
    for node, auxiliary in edges:
        members[auxiliary].add(node)
    similarity, squares = defaultdict(Counter), Counter()
    for group in (group for group in members.values() if len(group) < settings.max_degree):
        strength = math.log1p(node_count / len(group)) ** 2 if settings.similarity == "cosine" else 1
        for node in group:
            similarity[node].update(dict.fromkeys(group, 1 / len(group) if settings.similarity == "walk" else strength))
            squares[node] += strength
    norm = {n: 1 if settings.similarity == "count" else math.sqrt(square) for n, square in squares.items()}
    pairs = {n: {m: w / norm[n] / norm[m] for m, w in row.items() if m != n} for n, row in similarity.items()}
    return {node: row for node, row in pairs.items() if row}


def assert_closest(found, similarity, keep):
    assert found.keys() == similarity.keys()
    for node, (neighbors, weights) in found.items():
        assert len(set(neighbors)) == len(neighbors)
        assert weights == pytest.approx(sorted(similarity[node].values(), reverse=True)[:keep], rel=2e-6)
        assert weights == pytest.approx([similarity[node][other] for other in neighbors], rel=2e-6)


def by_kernel(groups, node_count, keep, cuts=()):
    members = Ragged.from_lengths(np.array([len(g) for g in groups]), np.concatenate([sorted(g) for g in groups]))
    blocks = [range(*ends) for ends in pairwise((0, *cuts, node_count))]
    strength, tiles = np.ones(len(groups)), product(blocks, blocks)
    parts = [part for tile in tiles for part in top_neighbors(members, strength, *tile, node_count, keep)]
    nodes, lists, closeness = zip(*parts, strict=True)
    joined = TopNeighbors(np.concatenate(nodes), Ragged.concatenate(lists), np.concatenate(closeness))
    whole = merge_neighbors(joined, keep)
    weights = whole.neighbors.with_values(whole.neighbors.weights)
    return {node: (whole.neighbors[row].tolist(), weights[row].tolist()) for row, node in enumerate(whole.nodes)}


def edge_frame(spark, relations, partitions):
    """The full view holds every edge, and view 0 those of the even auxiliary values."""
    rows = [
        (relation, int(node), str(value), 1 << FULL | int(value in range(0, 200, 2)))
        for relation, edges in enumerate(relations)
        for node, value in edges
    ]
    frame = spark.createDataFrame(rows, "relation int, src int, value string, views int").repartition(partitions)
    return frame.select("src", auxiliary_id(F.col("relation"), F.col("value")).alias("dst"), "views").distinct()


def by_spark(spark, relations, node_count, settings, partitions=1, tilings=None, attempts=1):
    """The lists by (relation, view)."""
    edges = edge_frame(spark, relations, partitions)
    tasks = {n: Task(node_count, (0, FULL), tilings[n] if tilings else Tiling()) for n in range(len(relations))}
    found = defaultdict(dict)
    beside = [settings.model_copy(update={"similarity": "cosine"})] * (not tilings) + [settings]  # these share tasks
    with tempfile.TemporaryDirectory() as folder:
        path = StoragePath(folder) / "lists"
        for _ in range(attempts):
            outputs = [
                Output(tasks, one, Destination(path if one is settings else path / "_other", 10)) for one in beside
            ]
            *_, counts = save_closest_neighbors(edges, auxiliary_degrees(edges), outputs, path / "_scratch")
        for row in spark.read.schema(NEIGHBOR_LISTS).parquet(path.for_spark).collect():
            assert row.node not in found[row.relation, row.view]
            found[row.relation, row.view][row.node] = (row.neighbors, row.weights)
    assert counts == {key: len(lists) for key, lists in found.items()}
    return found


@given(
    groups=st.lists(st.sets(st.integers(0, 69), min_size=2, max_size=30), min_size=1, max_size=25),
    keep=st.integers(1, 12),
    cuts=st.sets(st.integers(1, 69), max_size=5),
)
def test_the_kernel_equals_brute_force_whatever_the_blocks(groups, keep, cuts):
    edges = [(node, auxiliary) for auxiliary, group in enumerate(groups) for node in group]

    whole = by_kernel(groups, 70, keep)

    assert_closest(whole, brute_force(edges, 70, Translate()), keep)
    assert all(weight == int(weight) for _, weights in whole.values() for weight in weights)
    assert by_kernel(groups, 70, keep, sorted(cuts)) == whole


def test_long_lists_short_lists_and_counts_past_a_byte_give_exact_ties():
    random, size = np.random.default_rng(0), 32 * 40
    groups = [set(random.choice(size, n, replace=False)) for n in [500, 300, 100, 70, 40, *[5] * 300]]
    groups += [{7, 900, int(random.integers(size))} for _ in range(300)] + [{8, 9}] * 255
    edges = [(node, auxiliary) for auxiliary, group in enumerate(groups) for node in group]
    expected = {}
    for node, row in brute_force(edges, size, Translate()).items():
        start = node - node % (size // ARCS)
        closest = sorted(row, key=lambda other: (-row[other], (other - start) % size))[:10]
        expected[node] = (closest, [row[other] for other in closest])

    assert expected[7][1][0] >= 300
    assert by_kernel(groups, size, 10) == by_kernel(groups, size, 10, [333, 1000]) == expected


@pytest.mark.parametrize("similarity", ["count", "cosine", "walk"])
def test_random_graphs_equal_brute_force_under_any_partitioning(spark, similarity):
    random = np.random.default_rng(1)
    relations = [
        list(zip(random.integers(150, size=size), random.zipf(1.3, size) % values, strict=True))
        for size, values in [(1500, 200), (150, 12), (30, 100)]
    ]
    settings = Translate(max_degree=40, similarity=similarity)

    found = by_spark(spark, relations, 150, settings)

    assert by_spark(spark, relations, 150, settings, 5, [Tiling(4, 2), Tiling(1, 7, files=3), Tiling(3, 1)]) == found
    for relation, edges in enumerate(relations):
        assert_closest(found[relation, FULL], brute_force(edges, 150, settings), 10)
        assert_closest(found[relation, 0], brute_force([e for e in edges if e[1] % 2 == 0], 150, settings), 10)


def test_neighbours_within_blocks_are_the_closest_of_the_nodes_own_block(spark):
    random = np.random.default_rng(2)
    edges = list(zip(random.integers(150, size=900), random.integers(60, size=900), strict=True))

    found = by_spark(spark, [edges], 150, Translate(), 3, [Tiling(3, within_blocks=True)])

    assert_closest(found[0, FULL], brute_force([(n, (value, n // 50)) for n, value in edges], 150, Translate()), 10)


def test_an_auxiliary_node_is_dropped_when_its_distinct_degree_reaches_the_cap(spark):
    under = [(0, "a"), (1, "a"), (2, "a"), (2, "a"), (2, "a")]
    at = [(3, "b"), (4, "b"), (5, "b"), (6, "b")]
    same_value_elsewhere = [(3, "b"), (0, "b")]

    found = by_spark(spark, [under + at, same_value_elsewhere], 7, Translate(max_degree=4))
    first, second = found[0, FULL], found[1, FULL]
    workload = measure(auxiliary_degrees(edge_frame(spark, [under + at], 2)), 4)[0]

    assert {node: sorted(lists[0]) for node, lists in first.items()} == {0: [1, 2], 1: [0, 2], 2: [0, 1]}
    assert second == {0: ([3], [1.0]), 3: ([0], [1.0])}
    assert (workload.pairs, workload.edges, workload.hubs, workload.hub_edges) == (6, 3, 1, 4)


def test_tiles_that_run_twice_leave_each_list_once(spark):
    edges = [(node, node // 2) for node in range(40)]

    found = by_spark(spark, [edges, edges], 40, Translate(), 3, [Tiling(1, 3), Tiling()], attempts=2)

    assert found[0, FULL] == found[1, FULL] == {node: ([node ^ 1], [1.0]) for node in range(40)}


def test_nodes_that_share_nothing_leave_an_empty_folder_that_spark_reads(spark):
    assert by_spark(spark, [[(0, "a"), (1, "b")], []], 2, Translate(), 1, [Tiling(), Tiling(2, 1)]) == {}


def test_a_brand_does_not_point_at_the_same_ten_members():
    found = by_kernel([set(range(1000))], 1000, 10)

    chosen = Counter(neighbor for neighbors, _ in found.values() for neighbor in neighbors)

    assert len(chosen) > 300
    assert max(chosen.values()) < 40


def test_too_much_work_is_refused_with_the_largest_cap_that_fits():
    workload = Workload(degrees=np.array([10, 100, 1000]), counts=np.array([5, 2, 1]))

    require_affordable([workload], 1_019_250)
    with pytest.raises(InputError, match=r"1,019,250 pairs.*max_degree: 1000 would fit"):
        require_affordable([workload], 1_019_249)
    with pytest.raises(InputError, match="max_degree: 100 would fit"):
        require_affordable([workload], 20_000)


def test_lists_that_do_not_fit_a_task_are_cut_by_strips_if_they_are_short_and_by_blocks_if_they_are_long():
    def tiling(degree, megabytes):
        workload = Workload(degrees=np.array([degree]), counts=np.array([1_000_000 // degree]))
        return plan_tiles({0: workload}, {0: 1000}, 10, megabytes * 2**20, 1)[0]

    assert (tiling(10, 50).splits, tiling(2, 50).splits) == (1, 3)  # many short lists take more room than their edges
    assert (tiling(10, 10).blocks, tiling(10, 10).files) == (1, 20)
    assert tiling(200, 10).blocks > 1


def test_tiles_follow_the_memory_budget_and_the_cores():
    workload = Workload(degrees=np.array([1000]), counts=np.array([10_000]))  # 10M edges, 10G pairs

    def tiling(megabytes, cores=1):
        return plan_tiles({0: workload}, {0: 100_000}, 10, megabytes * 2**20, cores)[0]

    assert tiling(1000) == Tiling(blocks=1, splits=2, files=2)
    assert tiling(456) == Tiling(blocks=1, splits=3, files=4)
    assert tiling(100) == Tiling(blocks=9, splits=2)
    assert tiling(1000, cores=100) == Tiling(blocks=5, splits=8)


def test_graphframes_and_a_plain_grouping_count_the_same_degrees(spark, caplog):
    edges = spark.range(500).select(F.col("id").alias("src"), (-1 - F.floor(F.sqrt("id"))).alias("dst"))

    with caplog.at_level("INFO"):
        assert_df_equality(auxiliary_degrees(edges), degrees_by_grouping(edges), ignore_row_order=True)

    assert "no GraphFrames jar" not in logged(caplog)
