"""BiNE (Gao et al., SIGIR 2018): preferences, and walks among users and among items, learned jointly."""

import math
from collections.abc import Iterator

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from intentgc.config import SIDES
from intentgc.experiments.baselines.selection import Baseline, Embeddings, TrainingData
from intentgc.experiments.baselines.walks import RandomStep, walk

_BATCH, _SHORTEST_EPOCH, _EPOCHS = 2048, 20, 16
_NEGATIVES, _WINDOW = 4, 3
_RATE = 0.1


def bine(data: TrainingData, implicit_weight: float) -> Iterator[Embeddings]:
    """Train BiNE. Its three skip-gram terms are written in torch, because gensim cannot train them jointly."""
    torch.manual_seed(data.config.seed)
    random, sizes, edges = np.random.default_rng(data.config.seed), data.store.sizes, data.counts.tocoo()
    totals = np.cumsum(np.log2(1 + edges.data), dtype=np.float64)
    as_centre, as_context = ({side: _table(sizes[side], data.width) for side in SIDES} for _ in range(2))
    steps = {side: RandomStep(data.neighbors(side, only_by_events=True)) for side in SIDES}
    weights = [table.weight for tables in (as_centre, as_context) for table in tables.values()]
    optimizer = torch.optim.Adagrad(weights, _RATE)

    def skip_gram(left: nn.Embedding, right: nn.Embedding, centres: np.ndarray, contexts: np.ndarray) -> Tensor:
        negatives = random.integers(right.num_embeddings, size=(len(centres), _NEGATIVES))
        others = right(torch.from_numpy(np.column_stack([contexts, negatives])))
        scores = (others * left(torch.from_numpy(centres))[:, None]).sum(dim=2)
        return F.softplus(-scores[:, 0]).sum() + F.softplus(scores[:, 1:]).sum()

    for epoch in range(1, _EPOCHS + 1):
        for _ in range(max(_SHORTEST_EPOCH, math.ceil(edges.nnz / _BATCH))):
            drawn = np.searchsorted(totals, random.random(min(_BATCH, edges.nnz)) * totals[-1])
            ends = dict(zip(SIDES, (edges.row[drawn], edges.col[drawn]), strict=True))
            loss = skip_gram(as_centre["user"], as_centre["item"], ends["user"], ends["item"])
            for side, nodes in ends.items():
                walks = walk(nodes, [steps[side]], 1 + _WINDOW, random)
                contexts = walks[np.arange(len(nodes)), random.integers(1, 1 + _WINDOW, size=len(nodes))]
                loss = loss + implicit_weight * skip_gram(as_centre[side], as_context[side], nodes, contexts)
            optimizer.zero_grad()
            loss.backward()
            with torch.sparse.check_sparse_tensor_invariants(False):
                optimizer.step()
        if epoch.bit_count() == 1:
            yield Embeddings(f"epoch {epoch}", *(as_centre[side].weight.detach().numpy().copy() for side in SIDES))


def _table(rows: int, width: int) -> nn.Embedding:
    table = nn.Embedding(rows, width, sparse=True)
    nn.init.normal_(table.weight, std=0.01)
    return table


BINE = Baseline(bine, [{"implicit_weight": 0.1}, {"implicit_weight": 1.0}])
