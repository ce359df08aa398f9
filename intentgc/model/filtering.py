"""Vector-wise convolution on a CPU in one pass each way. As tensor operations, it takes dozens."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from intentgc.compiled import compiled


class FilterOnCpu(torch.autograd.Function):
    """σ(Σ_i merge(i) σ((filters(i) + rarity * gate(i)) · (own, *around))), where σ(x) is max(x, floor)."""

    @staticmethod
    def forward(
        ctx: Any,
        own: Tensor,
        around: Tensor,
        rarity: Tensor,
        filters: Tensor,
        gate: Tensor,
        merge: Tensor,
        floor: float,
    ) -> Tensor:
        inputs, ctx.floor = (own, around, rarity, filters, gate, merge), np.float32(floor)
        output = torch.from_numpy(_forward(*map(_array, inputs), ctx.floor))
        ctx.save_for_backward(*inputs, output)
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, output = map(_array, ctx.saved_tensors)
        of_own, of_around, *of_weights = map(
            torch.from_numpy, _backward(tuple(inputs), output, _array(gradients[0]), ctx.floor)
        )
        return of_own, of_around, None, *(by_column.sum(dim=-1) for by_column in of_weights), None


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().contiguous().numpy()


@compiled
def _filter(into: np.ndarray, own: np.ndarray, around: np.ndarray, node: int, weights: np.ndarray) -> None:
    for column in range(len(into)):
        into[column] = weights[0] * own[node, column]
    for relation in range(len(around)):
        weight = weights[1 + relation]
        for column in range(len(into)):
            into[column] += weight * around[relation, node, column]


@compiled
def _forward(
    own: np.ndarray,
    around: np.ndarray,
    rarity: np.ndarray,
    filters: np.ndarray,
    gate: np.ndarray,
    merge: np.ndarray,
    floor: float,
) -> np.ndarray:
    output, filtered, weights = np.zeros_like(own), np.empty(own.shape[1], own.dtype), np.empty_like(filters[0])
    for node in range(len(own)):
        for number, share in enumerate(merge):
            for source in range(len(weights)):
                weights[source] = filters[number, source] + rarity[node] * gate[number, source]
            _filter(filtered, own, around, node, weights)
            for column in range(len(filtered)):
                output[node, column] += share * (floor if filtered[column] < floor else filtered[column])
        for column in range(len(filtered)):
            output[node, column] = floor if output[node, column] < floor else output[node, column]
    return output


@compiled
def _backward(inputs: tuple, output: np.ndarray, gradient: np.ndarray, floor: float) -> tuple:
    """The weights' gradients are kept by column, since one running sum could not use vector instructions."""
    own, around, rarity, filters, gate, merge = inputs
    width = own.shape[1]
    of_own, of_around, of_merge = np.zeros_like(own), np.zeros_like(around), np.zeros((len(merge), width), own.dtype)
    of_filters, of_gate = np.zeros((2, *filters.shape, width), own.dtype)
    passed, weights = np.empty(width, own.dtype), np.empty_like(filters[0])
    for node in range(len(own)):
        rare = rarity[node]
        for number, share in enumerate(merge):
            for source in range(len(weights)):
                weights[source] = filters[number, source] + rare * gate[number, source]
            _filter(passed, own, around, node, weights)
            for column in range(width):
                arriving = gradient[node, column] * (output[node, column] > floor) * (passed[column] > floor)
                of_merge[number, column] += arriving * passed[column]
                passed[column] = arriving * share
            for source, weight in enumerate(weights):
                values = around[source - 1, node] if source else own[node]
                of_values = of_around[source - 1, node] if source else of_own[node]
                for column in range(width):
                    of_values[column] += weight * passed[column]
                for column in range(width):
                    product = passed[column] * values[column]
                    of_filters[number, source, column] += product
                    of_gate[number, source, column] += rare * product
    return of_own, of_around, of_filters, of_gate, of_merge
