"""Weighted sums of rows: the one sparse operation that the model needs."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from intentgc.model.fast_pooling import FastPool
from intentgc.utils.ragged import Ragged


def pool(rows: Ragged, vectors: Tensor, weights: Tensor | None = None) -> Tensor:
    """For each row, Σ weight · vectors[value]: (rows, width). `weights` replace the rows' own, and can be learned."""
    indices = torch.as_tensor(rows.values.astype(np.int32, copy=False), device=vectors.device)
    offsets = torch.as_tensor(rows.offsets.astype(np.int32, copy=False), device=vectors.device)
    if weights is None:
        weights = torch.as_tensor(rows.weights, device=vectors.device)
    if vectors.is_cpu and torch.is_grad_enabled():
        return FastPool.apply(vectors, weights, offsets, indices)
    return plain_pool(vectors, weights, offsets, indices)


def plain_pool(vectors: Tensor, weights: Tensor, offsets: Tensor, indices: Tensor) -> Tensor:
    return F.embedding_bag(indices, vectors, offsets, mode="sum", per_sample_weights=weights, include_last_offset=True)
