"""Weighted sums of rows: the one sparse operation that the model needs."""

from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from scipy.sparse import csr_matrix
from torch import Tensor


@dataclass(frozen=True)
class Pooling:
    """A sparse matrix. Output row i sums `weights[j] * values[indices[j]]` over offsets[i] <= j < offsets[i + 1]."""

    offsets: Tensor
    indices: Tensor
    weights: Tensor

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __call__(self, values: Tensor) -> Tensor:
        if values.is_cpu and torch.is_grad_enabled():
            return _PoolOnCpu.apply(values, self.weights, self.offsets, self.indices)
        return _pool(values, self.weights, self.offsets, self.indices)

    def rows(self) -> Tensor:
        """The output row of each entry."""
        return torch.repeat_interleave(self.offsets.diff(), output_size=len(self.indices))


def _pool(values: Tensor, weights: Tensor, offsets: Tensor, indices: Tensor) -> Tensor:
    return F.embedding_bag(indices, values, offsets, mode="sum", per_sample_weights=weights, include_last_offset=True)


class _PoolOnCpu(torch.autograd.Function):
    """embedding_bag's own backward pass sorts the indices. Pooling by the transpose is several times faster."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, weights: Tensor, offsets: Tensor, indices: Tensor) -> Tensor:
        ctx.save_for_backward(values, weights, offsets, indices)
        return _pool(values.detach(), weights.detach(), offsets, indices)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, Tensor | None, None, None]:
        values, weights, offsets, indices = (tensor.detach() for tensor in ctx.saved_tensors)
        gradient, shape = gradients[0].contiguous(), (len(offsets) - 1, len(values))
        of_values = of_weights = None
        if ctx.needs_input_grad[0]:
            flipped = csr_matrix((weights.numpy(), indices.numpy(), offsets.numpy()), shape).tocsc()
            of_values = _pool(gradient, *map(torch.from_numpy, (flipped.data, flipped.indptr, flipped.indices)))
        if ctx.needs_input_grad[1]:
            rows = torch.repeat_interleave(offsets.diff(), output_size=len(indices))
            of_weights = torch.ops.aten._embedding_bag_per_sample_weights_backward(
                gradient, values, indices, offsets, rows, 0, -1
            )
        return of_values, of_weights, None, None
