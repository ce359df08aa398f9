"""The two graph convolutions that the paper compares."""

import torch
from torch import Tensor, nn

from intentgc.config.settings import Model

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
        if self.linear:  # the filters then merge into one, which saves computing each
            weights = (self.merge @ self.filters)[:, None, None]
            if self.gate is not None:
                weights = weights + (self.merge @ self.gate)[:, None, None] * rarity[:, None]
            mixed = weights[0] * own
            for weight, neighborhood in zip(weights[1:], around, strict=True):
                mixed.addcmul_(weight, neighborhood)
            return mixed
        filtered = _filtered(self.filters, own, around)
        if self.gate is not None:
            filtered = filtered + _filtered(self.gate, own, around) * rarity[:, None]
        return torch.tensordot(self.merge, filtered.relu(), dims=1).relu()


def _filtered(filters: Tensor, own: Tensor, around: Tensor) -> Tensor:
    of_neighbors = filters[:, 1:] @ around.flatten(1)
    return of_neighbors.addmm_(filters[:, :1], own.reshape(1, -1)).view(-1, *own.shape)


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
