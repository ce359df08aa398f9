"""Embedding tables are most of a model, so they are stored in fewer bits than they are trained in."""

import torch
from torch import Tensor

Weights = dict[str, Tensor]
_SMALLEST_HALF, _LARGEST_HALF = 2**-24, 65_504
_SCALE = ".row_scale"
_ROWS_AT_ONCE = 65_536


def storage_type(name: str, tensor: Tensor) -> torch.dtype:
    """Half precision for an embedding table, unless its values are too large for that."""
    fits = name.startswith("tables.") and max(map(abs, tensor.aminmax())) <= _LARGEST_HALF
    return torch.float16 if fits else tensor.dtype


def in_16_bits(weights: Weights) -> Weights:
    return {name: tensor.to(storage_type(name, tensor)) for name, tensor in weights.items()}


def in_8_bits(weights: Weights) -> Weights:
    """Store each row of a table as whole multiples of its own scale. Tables that need 32 bits keep them."""
    stored = in_16_bits(weights)
    for name, table in list(stored.items()):
        if table.dtype == torch.float16:
            parts = [_quantize(rows.float()) for rows in table.split(_ROWS_AT_ONCE)]
            stored[name], stored[name + _SCALE] = map(torch.cat, zip(*parts, strict=True))
    return stored


def restored(stored: Weights) -> Weights:
    """Copy stored weights, with any table of 8 bits in 16 again."""

    def restore(name: str, tensor: Tensor) -> Tensor:
        return tensor.half().mul_(stored[name + _SCALE]) if name + _SCALE in stored else tensor.clone()

    return {name: restore(name, tensor) for name, tensor in stored.items() if not name.endswith(_SCALE)}


def _quantize(rows: Tensor) -> tuple[Tensor, Tensor]:
    scale = (rows.abs().amax(dim=1, keepdim=True) / 128).clamp(min=_SMALLEST_HALF).half()
    return (rows / scale).round().clamp(-128, 127).to(torch.int8), scale
