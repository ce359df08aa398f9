"""A run's lists. The infer stage publishes them, and the evaluate stage makes them again for the validation slice."""

from collections.abc import Callable

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.dataset.events import in_full_view
from intentgc.inference.embedding import read_embeddings
from intentgc.inference.passes import Vectors, embeddings_name
from intentgc.inference.ranking import eligibility, ranking_steps
from intentgc.inference.retrieval.distributed import Index, build_index, search_index
from intentgc.inference.retrieval.index import read_nodes
from intentgc.inference.second_stage import SecondStage
from intentgc.node_store.scratch import executor_scratch
from intentgc.paths.weights import PathWeights
from intentgc.runs.run import Run
from intentgc.storage.paths import StoragePath


def eligible_items(run: Run) -> DataFrame:
    """The items that infer found to pass the rules, as `node` and the columns of the ranking steps."""
    eligible = run.load_if_saved("infer", "eligible")
    nodes = run.ids("item", "node", "item_id").select("node") if eligible is None else eligible
    return eligibility.with_step_columns(nodes, in_full_view(run.attributes()), ranking_steps(run.config.recommend))


def count_eligible(run: Run) -> int:
    """The size of an index, which decides its shards and whether search is exact."""
    eligible = run.load_if_saved("infer", "eligible")
    return run.size("item") if eligible is None else eligible.count()


def with_exclusions(run: Run, users: DataFrame, view: int) -> DataFrame:
    denied = run.load_if_saved("infer", "denied")
    return eligibility.with_exclusions(users, run.seen_items(), view, run.config.recommend.exclude_seen, denied)


def model_lists(
    run: Run, vectors: Vectors, view: int, users: DataFrame, eligible: DataFrame, k: int, folder: StoragePath
) -> tuple[DataFrame, Index]:
    """List items for users who have a vector and exclusions. The index is written to `folder`.

    The rows are those of `search_index`, with the name of the group as `reason`.
    """
    settings, weights = run.config.recommend, run.files.path_weights(run.config)
    steps, width = ranking_steps(settings), vectors.config.model.embedding_width
    candidates = read_embeddings(run.spark, vectors, view, "item").join(eligible, "node", "inner")
    index = build_index(candidates, count_eligible(run), width, users, settings.k, settings, folder, steps)
    open_stage = _stage_opener(run, weights, vectors, view, index) if weights else None
    found = search_index(users, index, k, steps, open_stage)
    names = F.lit(list(weights.groups) if weights else [""])
    return found.withColumn("reason", F.get(names, "group")), index


def _stage_opener(
    run: Run, weights: PathWeights, vectors: Vectors, view: int, index: Index
) -> Callable[[], SecondStage]:
    paths, candidates, depth = run.files.paths(), run.config.paths.candidates, run.config.recommend.k

    def open_stage() -> SecondStage:
        scratch = executor_scratch()
        graph, items = paths.open(view, scratch), vectors.matrix(view, embeddings_name("item"), scratch)
        return SecondStage.for_index(weights, graph, items, candidates, depth, map(read_nodes, index.shards))

    return open_stage
