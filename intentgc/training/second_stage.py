"""Fit the second stage to finished towers, on the validation slice."""

from pathlib import Path

import numpy as np
import torch

from intentgc.config import Config, Side
from intentgc.dataset.views import VALIDATION
from intentgc.model.dual import DualIntentNet
from intentgc.model.folder import BEFORE_SLICE, ModelFolder
from intentgc.node_store.reader import ViewReader
from intentgc.node_store.store import NodeStore
from intentgc.scoring.events import Events
from intentgc.scoring.fitting import fit_weights
from intentgc.scoring.graph import PathFiles
from intentgc.scoring.scorer import FROM_TOWERS, PathWeights, with_reached
from intentgc.scoring.terms import DEMAND, plan_groups
from intentgc.scoring.walks import inner_products
from intentgc.training.batches import BatchBuilder
from intentgc.training.examples import held_out_pairs
from intentgc.training.job import TrainingJob
from intentgc.training.snapshot import Snapshot
from intentgc.utils.ragged import Ragged, positions_in_rows
from intentgc.utils.ranks import top_of_rows

# Each user is scored against the whole catalogue, so a large one gets fewer users.
_FEWEST_USERS, _MOST_USERS, _MOST_SCORES = 2000, 10_000, 4_000_000_000
_SCORES_AT_ONCE = 16_000_000


def second_stage_of(job: TrainingJob, paths: PathFiles, scratch: Path) -> PathWeights:
    """Fit the second stage of a job's towers. A warm start updates the earlier weights, as one day has few labels."""
    folder = ModelFolder(job.model)
    if not (job.warm_start and folder.description()["training"]["warm"]):
        return fit_second_stage(folder, job.config, paths, scratch)
    earlier = ModelFolder(job.warm_start)
    weights, then, now = earlier.path_weights(), earlier.config().paths, job.config.paths
    has_same_paths = (then.neighbors, then.walks, then.rank) == (now.neighbors, now.walks, now.rank)
    fits = weights and weights.is_used and has_same_paths and list(weights.groups) == plan_groups(job.config)
    return fit_second_stage(folder, job.config, paths, scratch, job.warm_since, weights if fits else None)


def fit_second_stage(
    folder: ModelFolder,
    config: Config,
    files: PathFiles,
    scratch: Path,
    since: float | None = None,
    earlier: PathWeights | None = None,
) -> PathWeights:
    """Fit weights on the validation slice, or update `earlier` ones. Towers and paths both lack the slice's labels.

    With `since`, only labels from that time on count.
    """
    store = NodeStore(files.store.with_relations_of(config), scratch).shard(0)
    pairs = held_out_pairs(store.histories, config, since)
    # Nodes are numbered in hash order, so the lowest numbers are a random sample.
    users, counts = np.unique(pairs.users, return_counts=True)
    most = int(np.clip(_MOST_SCORES // store.sizes["item"], _FEWEST_USERS, _MOST_USERS))
    users, counts = users[:most], counts[:most]
    if not len(users):
        return earlier.model_copy(update={"is_inherited": True}) if earlier else PathWeights()
    labels = Ragged.from_lengths(counts, pairs.labels[: counts.sum()], pairs.weights[: counts.sum()])

    model = folder.load(BEFORE_SLICE)
    boost, boost_in_product = _take_out_boost(model)
    user_vectors, item_vectors = _embeddings(model, folder, store, users)
    allowed = np.ones(len(item_vectors), bool)
    allowed[store.late_items] = False
    seen = store.histories.seen_before_slice(users, config.recommend.seen_seconds)
    groups, graph = plan_groups(config), files.open(VALIDATION, scratch)
    events = Events.before_slice(store.histories, users)
    events = events if config.interactions.time else events.as_sets()
    found = _top_items(user_vectors, item_vectors, allowed, seen)
    candidates = Ragged.from_padded(with_reached(found, groups, graph, events, allowed, seen, config.paths.candidates))
    candidates = candidates.with_weights(inner_products(user_vectors, item_vectors, candidates))

    def boosted(weights: PathWeights, sign: int) -> PathWeights:
        """Add or remove what makes the boost add as much to this logit as it did to the towers'."""
        weights = weights.model_copy(deep=True)
        if DEMAND in weights.groups:
            weights.groups[DEMAND].weights["new"] += sign * (boost - weights.towers * boost_in_product)
        return weights

    prior, reads_sets = earlier and boosted(earlier, -1), not config.interactions.time
    return boosted(fit_weights(groups, graph, events, candidates, labels, prior, reads_sets), 1)


def _take_out_boost(model: DualIntentNet) -> tuple[float, float]:
    """Remove `model.new_item_boost`, which the fit would undo. Returns it in logits, and in the inner product."""
    if model.trend is None:
        return 0.0, 0.0
    boost, model.trend.boost = float(model.trend.boost), torch.zeros(())
    return boost, boost * model.temperature / float(model.trend.log_scale.exp())


def _embeddings(
    model: DualIntentNet, folder: ModelFolder, store: NodeStore, users: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    config = folder.config()
    vocabulary, reader = folder.vocabulary(), ViewReader(store, VALIDATION, config)
    builder, snapshot = BatchBuilder(store, config, vocabulary), Snapshot(model, store, config, vocabulary)
    snapshot.take(store, VALIDATION)

    def embed(side: Side, nodes: np.ndarray) -> np.ndarray:
        vectors = np.empty((len(nodes), config.model.embedding_width), np.float32)
        builder.embed_into(vectors, model, reader, side, nodes, snapshot)
        vectors[~np.isfinite(vectors.sum(axis=1))] = 0  # as `infer` does
        return vectors

    return embed("user", users), embed("item", np.arange(store.sizes["item"]))


def _top_items(users: np.ndarray, items: np.ndarray, allowed: np.ndarray, seen: Ragged) -> np.ndarray:
    found, step = np.full((len(users), FROM_TOWERS), -1, np.int32), max(16, _SCORES_AT_ONCE // len(items))
    for start in range(0, len(users), step):
        rows = np.arange(start, min(len(users), start + step))
        scores, own = (torch.from_numpy(users[rows]) @ torch.from_numpy(items).T).numpy(), seen.take(rows)
        scores[own.row_ids(), own.values] = scores[:, ~allowed] = -np.inf
        top = top_of_rows(scores, FROM_TOWERS)
        found[start + top.row_ids(), positions_in_rows(top.lengths)] = top.values
    return found
