"""The two graph convolutions that the paper compares."""

import torch
from torch import Tensor, nn

from intentgc.config.settings import Model
from intentgc.model.filtering import FilterOnCpu

_NEIGHBOR_START = 0.3  # shared out among the relations


class VectorWiseConvolution(nn.Module):
    """Equations 3 to 5 of the paper, for L filters and R relations:

        g(i) = σ(w(i, 0) h + Σ_r w(i, r) h_N(r))
        h'   = σ(Σ_i θ(i) g(i))

    With a gate, a node's w is `filters + rarity * gate`, so that rare nodes can lean on their neighbours.
    Inputs: the nodes (n, width), their neighbourhoods (R, n, width), and (n,). Output: (n, width).
    """

    def __init__(self, relations: int, settings: Model) -> None:
        super().__init__()
        self.linear = settings.activation == "none"
        noise = torch.randn(settings.filters, 1 + relations)
        if settings.start == "identity":
            start = _near_identity(relations)
            filters, merge = start + 0.01 * noise, torch.full((settings.filters,), 1 / settings.filters)
        else:
            # With so few weights, random signs often leave a layer that ReLU silences for good.
            filters = noise.abs() * settings.network_std
            merge = torch.randn(settings.filters).abs() * settings.network_std
        self.filters, self.merge = nn.Parameter(filters), nn.Parameter(merge)
        self.gate = nn.Parameter(torch.zeros_like(filters)) if settings.gate else None

    def forward(self, own: Tensor, around: Tensor, rarity: Tensor) -> Tensor:
        filters: Tensor = self.filters
        merge: Tensor = self.merge
        gate = torch.zeros_like(filters) if self.gate is None else self.gate
        if self.linear:  # the filters then merge into one, which saves computing each
            filters, gate, merge = merge[None] @ filters, merge[None] @ gate, merge.new_ones(1)
        floor = -torch.inf if self.linear else 0.0
        if own.is_cpu and torch.is_grad_enabled():
            return FilterOnCpu.apply(own, around, rarity, filters, gate, merge, floor)
        return by_tensors(own, around, rarity, filters, gate, merge, floor)


def by_tensors(
    own: Tensor, around: Tensor, rarity: Tensor, filters: Tensor, gate: Tensor, merge: Tensor, floor: float
) -> Tensor:
    """What FilterOnCpu computes, for any device and with nothing to compile."""
    weights = filters[:, :, None, None] + gate[:, :, None, None] * rarity[:, None]
    filtered = weights[:, 0] * own
    for weight, neighborhood in zip(weights.unbind(1)[1:], around, strict=True):
        filtered.addcmul_(weight, neighborhood)
    return torch.tensordot(merge, filtered.clamp(min=floor), dims=1).clamp(min=floor)


class BitWiseConvolution(nn.Module):
    """Equation 2 of the paper, GraphSage's: h' = σ(W concat(h, h_N(1), ..., h_N(R)))."""

    def __init__(self, relations: int, settings: Model) -> None:
        super().__init__()
        self.linear = settings.activation == "none"
        if settings.start == "identity":
            start = _near_identity(relations)
            weight = start[:, None, None] * torch.eye(settings.width)
        else:
            weight = torch.randn(1 + relations, settings.width, settings.width) * settings.network_std
        self.weight = nn.Parameter(weight)

    def forward(self, own: Tensor, around: Tensor, rarity: Tensor) -> Tensor:
        mixed = torch.addbmm(own @ self.weight[0], around, self.weight[1:])
        return mixed if self.linear else mixed.relu()


def _near_identity(relations: int) -> Tensor:
    """The weight of the node itself, then of each relation."""
    return torch.tensor([1.0] + [_NEIGHBOR_START / max(1, relations)] * relations)


def convolution(relations: int, settings: Model) -> nn.Module:
    return (VectorWiseConvolution if settings.convolution == "vector" else BitWiseConvolution)(relations, settings)
