"""Vector-wise convolution on a CPU in one pass each way. As tensor operations, it takes dozens."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from intentgc.utils.compiled import compiled, compiled_in_any_order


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
        if around.shape != (filters.shape[1] - 1, len(rarity), own.shape[1]) or len(own) != len(rarity):
            raise ValueError(f"neighbourhoods of shape {tuple(around.shape)} do not fit the nodes and the filters")
        inputs, ctx.floor = (own, around, rarity, filters, gate, merge), np.float32(floor)
        output = torch.from_numpy(_forward(tuple(map(_array, inputs)), ctx.floor))
        ctx.save_for_backward(*inputs, output)
        return output

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        *inputs, output = map(_array, ctx.saved_tensors)
        of_own, of_around, *of_weights = map(
            torch.from_numpy, _backward(tuple(inputs), output, _array(gradients[0]), ctx.floor)
        )
        return of_own, of_around, None, *(total.to(of_own.dtype) for total in of_weights), None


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
def _forward(inputs: tuple, floor: float) -> np.ndarray:
    own, around, rarity, filters, gate, merge = inputs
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


@compiled_in_any_order
def _backward(inputs: tuple, output: np.ndarray, gradient: np.ndarray, floor: float) -> tuple:
    own, around, rarity, filters, gate, merge = inputs
    of_own, of_around, width = np.empty_like(own), np.empty_like(around), own.shape[1]
    of_filters, of_gate, of_merge = np.zeros(filters.shape), np.zeros(gate.shape), np.zeros(merge.shape)
    passed, weights = np.empty(width, own.dtype), np.empty_like(filters[0])
    for node in range(len(own)):
        for number, share in enumerate(merge):
            for source in range(len(weights)):
                weights[source] = filters[number, source] + rarity[node] * gate[number, source]
            _filter(passed, own, around, node, weights)
            total = np.float32(0)
            for column in range(width):
                arriving = gradient[node, column] * (output[node, column] > floor) * (passed[column] > floor)
                total += arriving * passed[column]
                passed[column] = arriving * share
            of_merge[number] += total
            for source, weight in enumerate(weights):
                values = around[source - 1, node] if source else own[node]
                of_values = of_around[source - 1, node] if source else of_own[node]
                total = np.float32(0)
                for column in range(width):
                    total += passed[column] * values[column]
                    of_values[column] = weight * passed[column] + (of_values[column] if number else np.float32(0))
                of_filters[number, source] += total
                of_gate[number, source] += total * rarity[node]
    return of_own, of_around, of_filters, of_gate, of_merge
