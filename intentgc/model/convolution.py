"""The two graph convolutions that the paper compares."""

import torch
from torch import Tensor, nn

from intentgc.config.settings import Model
from intentgc.model.fast_convolution import FastConvolution

_NEIGHBOR_START = 0.3  # the initial weight of all relations together

_CANCELLED = 0.1  # weights have cancelled if their sum is less than this share of their sizes


class VectorWiseConvolution(nn.Module):
    """Equations 3 to 5 of the paper, for L filters and R relations:

        g(i) = σ(w(i, 0) h + Σ_r w(i, r) h_N(r))
        h'   = σ(Σ_i θ(i) g(i))

    With a gate, a node's w is `filters + rarity * gate`, so that rare nodes can lean on their neighbours.
    Inputs: x (n, width), x_neighbors (R, n, width) and rarity (n,). Output: (n, width).
    """

    def __init__(self, relations: int, settings: Model) -> None:
        super().__init__()
        self.linear = settings.activation == "none"
        noise = torch.randn(settings.filters, 1 + relations)
        if settings.start == "identity":
            start = _near_identity(relations)
            filters, merge = start + 0.01 * noise, torch.full((settings.filters,), 1 / settings.filters)
        else:
            # Start positive: with so few weights, random signs often give a layer whose ReLUs are all dead.
            filters = noise.abs() * settings.network_std
            merge = torch.randn(settings.filters).abs() * settings.network_std
        self.filters, self.merge = nn.Parameter(filters), nn.Parameter(merge)
        self.gate = nn.Parameter(torch.zeros_like(filters)) if settings.gate else None

    def forward(self, x: Tensor, x_neighbors: Tensor, rarity: Tensor) -> Tensor:
        filters: Tensor = self.filters
        merge: Tensor = self.merge
        gate = torch.zeros_like(filters) if self.gate is None else self.gate
        if self.linear:  # the filters then merge into one, which saves computing each
            filters, gate, merge = merge[None] @ filters, merge[None] @ gate, merge.new_ones(1)
        floor = -torch.inf if self.linear else 0.0
        if x.is_cpu and torch.is_grad_enabled():
            return FastConvolution.apply(x, x_neighbors, rarity, filters, gate, merge, floor)
        return plain_convolution(x, x_neighbors, rarity, filters, gate, merge, floor)

    @torch.no_grad()
    def keep_cold_start(self, relations: list[int], has_longer_neighbors: bool = False) -> None:
        """Keep the output of a node with no events on the side of its inputs: its own, and those of these relations.

        A fit on nodes with events can make those weights cancel or turn negative, which would invert its embedding.
        If its neighbours' vectors are much longer than its own, any negative weight can.
        """
        if self.gate is None or not self.linear:
            return
        columns = [0, *(1 + relation for relation in relations)]
        weights = self.merge @ (self.filters + self.gate)
        own = weights[columns]
        if own.sum() <= _CANCELLED * own.abs().sum() or (has_longer_neighbors and own.min() < 0):
            wanted = own.clamp(min=0)
            wanted[0] = max(wanted[0], _CANCELLED * weights.abs().max())
            self.gate[:, columns] += torch.outer(self.merge, wanted - own) / self.merge.square().sum()


def plain_convolution(
    x: Tensor, x_neighbors: Tensor, rarity: Tensor, filters: Tensor, gate: Tensor, merge: Tensor, floor: float
) -> Tensor:
    """The layer as tensor operations, where σ(v) is max(v, floor). It serves inference, and training on GPUs."""
    weights = filters[:, :, None, None] + gate[:, :, None, None] * rarity[:, None]
    filtered = weights[:, 0] * x
    for weight, neighborhood in zip(weights.unbind(1)[1:], x_neighbors, strict=True):
        filtered.addcmul_(weight, neighborhood)
    return torch.tensordot(merge, filtered.clamp(min=floor), dims=1).clamp(min=floor)


class BitWiseConvolution(nn.Module):
    """Equation 2 of the paper, GraphSage's: h' = σ(W concat(h, h_N(1), ..., h_N(R))).

    Inputs: x (n, width) and x_neighbors (R, n, width). Output: (n, width).
    """

    def __init__(self, relations: int, settings: Model) -> None:
        super().__init__()
        self.linear = settings.activation == "none"
        if settings.start == "identity":
            start = _near_identity(relations)
            weight = start[:, None, None] * torch.eye(settings.width)
        else:
            weight = torch.randn(1 + relations, settings.width, settings.width) * settings.network_std
        self.weight = nn.Parameter(weight)

    def forward(self, x: Tensor, x_neighbors: Tensor, rarity: Tensor) -> Tensor:
        mixed = torch.addbmm(x @ self.weight[0], x_neighbors, self.weight[1:])
        return mixed if self.linear else mixed.relu()


def _near_identity(relations: int) -> Tensor:
    """The weight of the node itself, then of each relation."""
    return torch.tensor([1.0] + [_NEIGHBOR_START / max(1, relations)] * relations)


def build_convolution(relations: int, settings: Model) -> nn.Module:
    return (VectorWiseConvolution if settings.convolution == "vector" else BitWiseConvolution)(relations, settings)
