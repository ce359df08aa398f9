"""`convolution.plain_convolution` for training on CPUs, fused into one loop forward and one backward.

On Amazon Beauty it saves 19% of a step under `recipe: paper`, where most of a run is training, and 6% of a step
under the default recipe (benchmarks/fast_paths.py).
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from intentgc.utils.compiled import compiled, compiled_helper, compiled_in_any_order


class FastConvolution(torch.autograd.Function):
    """σ(Σ_i merge(i) σ((filters(i) + rarity * gate(i)) · (x, *x_neighbors))), where σ(x) is max(x, floor)."""

    @staticmethod
    def forward(
        ctx: Any,
        x: Tensor,
        x_neighbors: Tensor,
        rarity: Tensor,
        filters: Tensor,
        gate: Tensor,
        merge: Tensor,
        floor: float,
    ) -> Tensor:
        if x_neighbors.shape != (filters.shape[1] - 1, len(rarity), x.shape[1]) or len(x) != len(rarity):
            raise ValueError(f"neighbourhoods of shape {tuple(x_neighbors.shape)} do not fit the nodes and the filters")
        inputs, ctx.floor = (x, x_neighbors, rarity, filters, gate, merge), np.float32(floor)
        output = torch.from_numpy(_forward(tuple(map(_array, inputs)), ctx.floor))
        ctx.save_for_backward(*inputs, output)
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, output = map(_array, ctx.saved_tensors)
        arrays = _backward(tuple(inputs), output, _array(gradients[0]), ctx.floor)
        grad_x, grad_neighbors, *grad_weights = map(torch.from_numpy, arrays)
        return grad_x, grad_neighbors, None, *(total.to(grad_x.dtype) for total in grad_weights), None


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


@compiled_helper
def _filter(into: np.ndarray, x: np.ndarray, x_neighbors: np.ndarray, node: int, weights: np.ndarray) -> None:
    for column in range(len(into)):
        into[column] = weights[0] * x[node, column]
    for relation in range(len(x_neighbors)):
        weight = weights[1 + relation]
        for column in range(len(into)):
            into[column] += weight * x_neighbors[relation, node, column]


@compiled
def _forward(inputs: tuple, floor: float) -> np.ndarray:
    x, x_neighbors, rarity, filters, gate, merge = inputs
    output, filtered, weights = np.zeros_like(x), np.empty(x.shape[1], x.dtype), np.empty_like(filters[0])
    for node in range(len(x)):
        for number, share in enumerate(merge):
            for source in range(len(weights)):
                weights[source] = filters[number, source] + rarity[node] * gate[number, source]
            _filter(filtered, x, x_neighbors, node, weights)
            for column in range(len(filtered)):
                output[node, column] += share * (floor if filtered[column] < floor else filtered[column])
        for column in range(len(filtered)):
            output[node, column] = floor if output[node, column] < floor else output[node, column]
    return output


@compiled_in_any_order
def _backward(inputs: tuple, output: np.ndarray, gradient: np.ndarray, floor: float) -> tuple:
    x, x_neighbors, rarity, filters, gate, merge = inputs
    grad_x, grad_neighbors, width = np.empty_like(x), np.empty_like(x_neighbors), x.shape[1]
    grad_filters, grad_gate, grad_merge = np.zeros(filters.shape), np.zeros(gate.shape), np.zeros(merge.shape)
    passed, weights = np.empty(width, x.dtype), np.empty_like(filters[0])
    for node in range(len(x)):
        for number, share in enumerate(merge):
            for source in range(len(weights)):
                weights[source] = filters[number, source] + rarity[node] * gate[number, source]
            _filter(passed, x, x_neighbors, node, weights)
            total = np.float32(0)
            for column in range(width):
                arriving = gradient[node, column] * (output[node, column] > floor) * (passed[column] > floor)
                total += arriving * passed[column]
                passed[column] = arriving * share
            grad_merge[number] += total
            for source, weight in enumerate(weights):
                values = x_neighbors[source - 1, node] if source else x[node]
                grad_values = grad_neighbors[source - 1, node] if source else grad_x[node]
                total = np.float32(0)
                for column in range(width):
                    total += passed[column] * values[column]
                    grad_values[column] = weight * passed[column] + (grad_values[column] if number else np.float32(0))
                grad_filters[number, source] += total
                grad_gate[number, source] += total * rarity[node]
    return grad_x, grad_neighbors, grad_filters, grad_gate, grad_merge
