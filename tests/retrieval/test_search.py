from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from intentgc.retrieval import index as index_module
from intentgc.retrieval.distributed import IndexPlan
from intentgc.retrieval.index import Shard, exact_index, mapped, merged
from intentgc.retrieval.search import Excluding, Sample, search, tuned_shard
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged


def excluding(rows):
    return Excluding(
        Ragged.from_lengths(np.array([len(row) for row in rows]), np.array([v for r in rows for v in r], int))
    )


def greedy(scores, excluded, groups, k, cap):
    taken, per_group = [], Counter()
    for item in np.argsort(-scores, kind="stable"):
        if item not in excluded and (cap is None or groups[item] < 0 or per_group[groups[item]] < cap):
            taken.append(item)
            per_group[groups[item]] += 1
    return taken[:k]


class Capped:
    def __init__(self, excluded, groups, cap):
        self.excluded, self.groups, self.cap = excluded, groups, cap

    def keeps(self, queries, nodes):
        def kept(query, row):
            left_out = {n for n, node in enumerate(row) if node < 0 or node in self.excluded[query]}
            return np.isin(range(len(row)), greedy(-np.arange(len(row)), left_out, self.groups[row], None, self.cap))

        return np.array([kept(*pair) for pair in zip(queries, nodes, strict=True)])

    def longest(self, nodes):
        return len(greedy(nodes * 0, [], self.groups[nodes], None, self.cap))


def clustered(random, count, centres):
    return (centres[random.integers(len(centres), size=count)] + random.normal(0, 0.4, (count, 16))).astype("f")


def tuned_index(items, queries, k, recall, searches, excluded=None):
    sample = Sample(queries, excluding([[]] * len(queries) if excluded is None else excluded), k, searches)
    shard, measured = tuned_shard(items, np.arange(len(items), dtype=np.int32), sample, recall)
    return shard.index, measured


@given(
    seed=st.integers(0, 1000),
    size=st.integers(1, 60),
    k=st.integers(1, 12),
    cap=st.none() | st.integers(1, 3),
    shards=st.integers(1, 3),
)
def test_lists_equal_a_greedy_choice_from_the_full_ranking(seed, size, k, cap, shards):
    random = np.random.default_rng(seed)
    items, queries = random.normal(size=(size, 4)).astype("f"), random.normal(size=(4, 4)).astype("f")
    groups = random.integers(-1, 4, size)
    excluded = [random.permutation(size)[:count].tolist() for count in (0, size // 2, size - 1, size)]
    parts = [np.arange(start, size, shards, dtype=np.int32) for start in range(min(shards, size))]

    lists = search((Shard(exact_index(items[p]), p) for p in parts), queries, Capped(excluded, groups, cap), k)

    for row, query in enumerate(queries):
        real = lists.nodes[row] >= 0
        assert lists.nodes[row, real].tolist() == greedy(items @ query, excluded[row], groups, k, cap)
        assert lists.scores[row, real] == pytest.approx(items[lists.nodes[row, real]] @ query, abs=1e-5)


def test_approximate_search_reports_its_true_recall_and_fills_every_list():
    random = np.random.default_rng(0)
    centres = random.normal(size=(50, 16))
    items, queries = clustered(random, 8000, centres), clustered(random, 400, centres)
    index, recall = tuned_index(items, queries, k=20, recall=0.95, searches=400)
    shard = Shard(index, np.arange(8000, dtype=np.int32))
    best = np.argsort(-(queries @ items.T), axis=1)

    found = search([shard], queries[1::2], excluding([[]] * 200), 20).nodes
    nearly_all_seen = search([shard], queries[:2], excluding([best[0, :-20], best[1, :-3]]), 20).nodes

    assert shard.probes < shard.cells / 4
    assert np.mean([np.isin(a, b[:20]).mean() for a, b in zip(found, best[1::2], strict=True)]) == pytest.approx(recall)
    assert recall > 0.93
    assert nearly_all_seen[0].tolist() == best[0, -20:].tolist()
    assert nearly_all_seen[1].tolist() == [*best[1, -3:], *[-1] * 17]


def test_shards_merge_into_one_index_that_probes_a_few_cells_and_has_the_reported_recall(tmp_path):
    random, folder = np.random.default_rng(0), StoragePath(str(tmp_path / "index"))
    centres = random.normal(size=(100, 16))
    items, queries = clustered(random, 20_000, centres), clustered(random, 800, centres)
    plan = IndexPlan(folder, 4, Sample(queries[:400], excluding([[]] * 400), 20, 800), recall=0.95)
    nodes, best = np.arange(len(items), dtype=np.int32), np.argsort(-(queries[400:] @ items.T), axis=1)

    recall, *others = (plan.save_shard(number, items[number::4].copy(), nodes[number::4]) for number in range(4))
    folders = [folder / name for name in folder.names()]
    [index] = mapped(folders, tmp_path)

    found = search([index], queries[400:], excluding([[]] * 400), 20)
    assert others == [None] * 3
    assert index.probes < index.cells / 8
    assert np.mean([np.isin(a, b[:20]).mean() for a, b in zip(found.nodes, best, strict=True)]) > recall - 0.02 > 0.92
    np.testing.assert_allclose(found.scores, np.take_along_axis(queries[400:] @ items.T, found.nodes, 1), atol=1e-4)
    assert search([index], queries[400:401], excluding([best[0, :-3]]), 20).nodes[0, :4].tolist() == [*best[0, -3:], -1]


def test_many_cells_are_found_a_region_at_a_time_and_serve_as_well(monkeypatch):
    random = np.random.default_rng(0)
    centres = random.normal(size=(50, 16))
    items, queries = clustered(random, 8000, centres), clustered(random, 400, centres)
    at_once, _ = tuned_index(items, queries, k=20, recall=0.95, searches=100_000)
    monkeypatch.setattr(index_module, "_CELLS_AT_ONCE", 30)

    by_region, recall = tuned_index(items, queries, k=20, recall=0.95, searches=100_000)

    assert at_once.nlist < by_region.nlist < 1.1 * at_once.nlist  # each region's share is rounded up
    assert by_region.nprobe <= 1.5 * at_once.nprobe
    assert recall > 0.93


def test_shards_with_cells_of_their_own_are_searched_one_by_one():
    random = np.random.default_rng(0)
    centres = random.normal(size=(50, 16))
    items, queries = clustered(random, 8000, centres), clustered(random, 400, centres)
    sample, nodes = Sample(queries, excluding([[]] * 400), 20, 400), np.arange(8000, dtype=np.int32)
    shards = [tuned_shard(items[half::2].copy(), nodes[half::2], sample, 0.95)[0] for half in (0, 1)]

    assert [len(shard.nodes) for shard in merged(shards)] == [4000, 4000]


def test_the_recall_is_that_of_the_lists_without_the_seen_items():
    random = np.random.default_rng(0)
    centres = random.normal(size=(200, 16))
    items, queries = clustered(random, 8000, centres), clustered(random, 400, centres)
    best = np.argsort(-(queries @ items.T), axis=1)
    seen = best[:, :40]  # about one cluster, which is the easiest to find
    index, recall = tuned_index(items, queries, k=20, recall=0.95, searches=400, excluded=seen)

    shard = Shard(index, np.arange(8000, dtype=np.int32))
    found = search([shard], queries[1::2], excluding(seen[1::2]), 20).nodes

    true_recall = np.mean([np.isin(a, b[40:60]).mean() for a, b in zip(found, best[1::2], strict=True)])
    # A list that comes out short is searched again with more probes, so the reported recall is a lower bound.
    assert true_recall >= recall > 0.93
    assert index.nprobe > 2 * tuned_index(items, queries, k=20, recall=0.95, searches=400)[0].nprobe


def test_dimensions_that_barely_count_in_scores_do_not_decide_the_cells():
    random = np.random.default_rng(0)
    centres = random.normal(size=(50, 16))
    items = np.hstack([clustered(random, 8000, centres), random.normal(0, 30, (8000, 5))]).astype("f")
    queries = np.hstack([clustered(random, 400, centres), np.full((400, 5), 0.002)]).astype("f")

    index, recall = tuned_index(items, queries, k=20, recall=0.95, searches=400)

    assert index.nprobe < index.nlist / 8
    assert recall > 0.93


def test_a_cell_that_holds_several_clusters_is_probed_in_its_turn():
    random = np.random.default_rng(0)
    centres = random.normal(size=(300, 128))
    items, queries = (centres[random.integers(300, size=n)] + random.normal(size=(n, 128)) for n in (30_000, 400))

    index, recall = tuned_index(items.astype("f"), queries.astype("f"), k=20, recall=0.95, searches=1200)

    assert index.nlist < 200
    assert index.nprobe <= 4
    assert recall > 0.93


def test_items_in_more_groups_than_cells_get_more_cells_if_there_are_searches_enough_to_repay_that(monkeypatch):
    random, tried, tune = np.random.default_rng(0), [], index_module._tuned_lists
    centres = random.normal(size=(400, 64))
    items, queries = (centres[random.integers(400, size=n)] + 1.3 * random.normal(size=(n, 64)) for n in (40_000, 400))
    monkeypatch.setattr(index_module, "_USUAL_PROBES", 1)
    monkeypatch.setattr(index_module, "_tuned_lists", lambda *given: tried.append(tune(*given)) or tried[-1])

    index, recall = tuned_index(items.astype("f"), queries.astype("f"), k=20, recall=0.95, searches=25_000)

    first = tried[0][0]
    assert index.nlist > 2 * first.nlist
    assert index.nprobe / index.nlist < first.nprobe / first.nlist / 4
    assert recall > 0.93


def test_a_heavy_user_does_not_deepen_the_search_of_the_rest():
    searched = Counter()

    class Counted(Shard):
        def search(self, queries, depth, probes):
            searched[depth] += len(queries)
            return super().search(queries, depth, probes)

    random = np.random.default_rng(0)
    items, queries = random.normal(size=(5000, 4)).astype("f"), random.normal(size=(100, 4)).astype("f")
    shard = Counted(exact_index(items), np.arange(5000, dtype=np.int32))

    lists = search([shard], queries, excluding([range(4980), *[[]] * 99]), 10)

    assert (lists.nodes >= 0).all()
    assert searched.pop(18) == 100
    assert set(searched.values()) == {1}


def test_a_huge_k_costs_no_more_than_the_catalogue():
    shard = Shard(exact_index(np.eye(3, dtype="f")), np.arange(3, dtype=np.int32))

    assert search([shard], np.array([[1, 3, 2]], "f"), excluding([[]]), 10**12).nodes.tolist() == [[1, 2, 0]]


def test_a_query_that_is_not_finite_is_an_error_and_not_a_list_of_fillers():
    with pytest.raises(ValueError, match="not finite"):
        search([], np.array([[np.nan]], "f"), excluding([[]]), 1)


@pytest.mark.parametrize(("kind", "most_bytes"), [(np.float16, 2.7), (np.float32, 4.7)])
def test_an_index_of_rounded_vectors_is_half_as_large_and_scores_stay_exact(tmp_path, kind, most_bytes):
    random = np.random.default_rng(0)
    centres = random.normal(size=(50, 16))
    items, queries = clustered(random, 8000, centres).astype(kind).astype("f"), clustered(random, 400, centres)
    index, _ = tuned_index(items, queries, k=20, recall=0.95, searches=400)
    Shard(index, np.arange(8000, dtype=np.int32)).save(StoragePath(str(tmp_path)))

    nodes, scores = search([Shard.load(StoragePath(str(tmp_path)))], queries, excluding([[]] * 400), 20)

    assert (tmp_path / "index.faiss").stat().st_size < most_bytes * items.size
    np.testing.assert_allclose(scores, np.take_along_axis(queries @ items.T, nodes, axis=1), atol=2e-5)


def test_exact_lists_do_not_depend_on_how_many_queries_are_searched_together():
    random = np.random.default_rng(0)
    items = np.tile(random.normal(size=(1000, 133)).astype("f"), (3, 1))  # as for variants with the same attributes
    shard, queries = Shard(exact_index(items), np.arange(3000, dtype=np.int32)), random.normal(size=(1200, 133))

    def lists(part):
        return search([shard], part.astype("f"), excluding([[]] * len(part)), 20)

    together, apart = lists(queries), [lists(part) for part in np.array_split(queries, 33)]

    np.testing.assert_array_equal(together.nodes, np.vstack([one.nodes for one in apart]))
    np.testing.assert_array_equal(together.scores, np.vstack([one.scores for one in apart]))
