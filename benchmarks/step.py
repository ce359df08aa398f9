"""A training step of `recipe: paper`, against gathering whole neighbour trees and against PyTorch Geometric.

Every contender is the product's own step with another convolution in its place. So all have the same
sampled nodes, features, dense layers, loss and optimiser, and they take turns on the same batches.
"""

import argparse
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch
from common import report, timed
from torch import Tensor, nn

import intentgc
from intentgc.config import Config
from intentgc.dataset.views import VALIDATION
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.experiments.trials import Trial
from intentgc.model.batch import Hop
from intentgc.model.dual import DualIntentNet
from intentgc.model.intentnet import IntentNet
from intentgc.node_store.store import NodeStore
from intentgc.spark.session import session_for
from intentgc.training.distributed import DistributedContext
from intentgc.training.loop import Trainer
from intentgc.training.worker import keep_freed_memory

WARM_UP = 2
FLOOR = "no_convolution"


def gather_trees(net: IntentNet, config: Config) -> None:
    """A node is gathered and convolved again wherever it appears in a root's tree."""
    size = config.translate.neighbors

    def convolve(inputs: Tensor, hops: Sequence[Hop]) -> Tensor:
        padded = [
            torch.from_numpy(hop.neighbors.values.repeat((hop.neighbors.weights * size).round().astype(int))).view(
                -1, len(hop.nodes), size
            )
            for hop in hops
        ]

        def tree(depth: int, rows: Tensor) -> Tensor:
            if depth == 0:
                return inputs.index_select(0, rows)
            hop, children = hops[depth - 1], padded[depth - 1][:, rows]
            x_neighbors = tree(depth - 1, children.flatten().long()).view(*children.shape, -1).mean(dim=2)
            return net.layers[depth - 1](
                tree(depth - 1, torch.from_numpy(hop.nodes)[rows]), x_neighbors, torch.from_numpy(hop.rarity)[rows]
            )

        return tree(len(hops), torch.arange(len(hops[-1].nodes)))

    net.convolve = convolve


def skip_convolution(net: IntentNet, config: Config) -> None:
    """What all contenders share, and so the time that no convolution could beat."""
    net.convolve = lambda vectors, hops: vectors[: len(hops[-1].nodes)]


def sage(as_matrix: bool) -> Callable[[IntentNet, Config], None]:
    """A SAGEConv for each relation, summed as HeteroConv does; given a list of edges, or a sparse matrix."""
    # PyG 2.8 scripts two classes of its pooling layers on import, and torch 2.16 has no TorchScript.
    vars(torch.jit).setdefault("script", lambda unchanged: unchanged)
    from torch_geometric.nn import SAGEConv

    def replace(net: IntentNet, config: Config) -> None:
        width, relations = config.model.width, net.layers[0].filters.shape[1] - 1
        net.layers = nn.ModuleList(
            nn.ModuleList(SAGEConv(width, width, root_weight=number == 0) for number in range(relations))
            for _ in net.layers
        )

        def edges(hop: Hop, relation: int, sources: int) -> Tensor:
            count = len(hop.nodes)
            offsets = torch.from_numpy(hop.neighbors.offsets[relation * count : (relation + 1) * count + 1])
            columns = torch.from_numpy(hop.neighbors.values)[offsets[0] : offsets[-1]].long()
            if as_matrix:
                parts = (offsets - offsets[0], columns, torch.ones(len(columns)), (count, sources))
                return torch.sparse_csr_tensor(*parts, check_invariants=False)
            return torch.stack([columns, torch.repeat_interleave(offsets.diff())])

        def convolve(vectors: Tensor, hops: Sequence[Hop]) -> Tensor:
            for layer, hop in zip(net.layers, hops, strict=True):
                pair = (vectors, vectors[: len(hop.nodes)])
                vectors = sum(conv(pair, edges(hop, number, len(vectors))) for number, conv in enumerate(layer)).relu()
            return vectors

        net.convolve = convolve

    return replace


def race(store: NodeStore, vocabulary: Vocabulary, config: Config, contenders: dict, steps: int) -> dict:
    trainers = {}
    for name, change in {"intentgc": None, **contenders}.items():
        torch.manual_seed(0)
        model = DualIntentNet(config, vocabulary)
        for net in (model.user_net, model.item_net) if change else ():
            change(net, config)
        trainers[name] = Trainer(model, store.with_relations_of(config), vocabulary, config, DistributedContext())
    seconds, feeds = {name: [] for name in trainers}, {name: one.feed(VALIDATION) for name, one in trainers.items()}
    first_losses = {}
    for _ in range(WARM_UP + steps):
        for name, trainer in trainers.items():
            seconds[name].append(timed(partial(trainer._step, trainer.objective, feeds[name], 1))[0])
            first_losses.setdefault(name, trainer.progress.loss_sum)
    medians = {name: 1000 * np.median(times[WARM_UP:]) for name, times in seconds.items()}
    rivals, ours, floor = contenders.keys() - {FLOOR}, medians["intentgc"], medians[FLOOR]
    return {
        "milliseconds": medians,
        "speed_up": {name: medians[name] / ours for name in sorted(rivals)},
        "speed_up_of_convolution": {name: (medians[name] - floor) / (ours - floor) for name in sorted(rivals)},
        "first_loss": first_losses,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--output", type=Path, required=True, help="a folder; a graph that is there is reused")
    parser.add_argument("--steps", type=int, default=30)
    arguments = parser.parse_args()

    config = intentgc.load_config(arguments.config, ["recipe=paper"], str(arguments.output))
    with session_for(config.spark, None) as spark:
        files = Trial.prepared(spark, config, None, None).translated().files
    keep_freed_memory()
    torch.set_flush_denormal(True)
    vocabulary = Vocabulary.load(files.of("prepare") / "vocabulary.parquet")
    single = intentgc.load_config(config, ["relations=[user-item-user, item-user-item]"])
    pyg = {"pyg_edge_list": sage(as_matrix=False), "pyg_sparse_matrix": sage(as_matrix=True), FLOOR: skip_convolution}
    with tempfile.TemporaryDirectory() as scratch:
        store = NodeStore(files.store(), Path(scratch))
        result = {
            "all_relations": race(store, vocabulary, config, {"tree": gather_trees, **pyg}, arguments.steps),
            "one_relation": race(store, vocabulary, single, pyg, arguments.steps),
        }
    report(result | {"threads": torch.get_num_threads()})


if __name__ == "__main__":
    main()
