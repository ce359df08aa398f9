"""`pooling.plain_pool` with a faster backward pass for CPUs.

embedding_bag's own backward pass sorts the indices. This one pools the gradient by the transposed matrix instead.
It saves 20% of a training step on Amazon Beauty, which is 9% of the whole run (benchmarks/fast_paths.py).
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from scipy.sparse import csr_matrix
from torch import Tensor

_sum_bags = partial(F.embedding_bag, mode="sum", include_last_offset=True)


class FastPool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, weights: Tensor, offsets: Tensor, indices: Tensor) -> Tensor:
        ctx.save_for_backward(vectors, weights, offsets, indices)
        return _sum_bags(indices, vectors.detach(), offsets, per_sample_weights=weights.detach())

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        vectors, weights, offsets, indices = (tensor.detach() for tensor in ctx.saved_tensors)
        gradient, shape = gradients[0].contiguous(), (len(offsets) - 1, len(vectors))
        grad_vectors = grad_weights = None
        if ctx.needs_input_grad[0]:
            flipped = csr_matrix((weights.numpy(), indices.numpy(), offsets.numpy()), shape).tocsc()
            rows, starts, shares = map(torch.from_numpy, (flipped.indices, flipped.indptr, flipped.data))
            grad_vectors = _sum_bags(rows, gradient, starts, per_sample_weights=shares)
        if ctx.needs_input_grad[1]:
            rows = torch.repeat_interleave(offsets.diff(), output_size=len(indices))
            grad_weights = torch.ops.aten._embedding_bag_per_sample_weights_backward(
                gradient, vectors, indices, offsets, rows, 0, -1
            )
        return grad_vectors, grad_weights, None, None
