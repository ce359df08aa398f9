"""One tower: stacked convolutions, then three dense layers."""

from collections.abc import Sequence
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from intentgc.config.settings import Model
from intentgc.model.batch import Hop
from intentgc.model.convolution import build_convolution


class IntentNet(nn.Module):
    """With no relations there is nothing to convolve, and the tower is its dense layers alone."""

    def __init__(self, relations: int, settings: Model) -> None:
        super().__init__()
        self.residual, self.cosine = settings.start == "identity", settings.score == "cosine"
        depth = settings.layers if relations else 0
        self.layers = nn.ModuleList(build_convolution(relations, settings) for _ in range(depth))
        first, second, third = (nn.Linear(*widths) for widths in pairwise((settings.width, *settings.dense)))
        self.dense = nn.Sequential(first, nn.ReLU(), second, nn.ReLU(), third)
        with torch.no_grad():
            for layer in (first, second, third):
                layer.bias.zero_()
                if not self.residual:
                    layer.weight.normal_(std=settings.network_std)
            if self.residual:
                third.weight.mul_(0.1)

    def convolve(self, vectors: Tensor, hops: Sequence[Hop]) -> Tensor:
        """Apply the first layers, one for each hop. The output has a row for each node of the last hop."""
        for layer, hop in zip(self.layers, hops, strict=False):
            vectors = layer(*hop.gather(vectors))
        return vectors

    def head(self, vectors: Tensor, bfloat16: bool = False) -> Tensor:
        """The dense layers: from (n, width) to (n, dense[-1]), of unit length if scores are cosines."""
        with torch.autocast(vectors.device.type, torch.bfloat16, enabled=bfloat16):
            mixed = self.dense(vectors)
        output = vectors + mixed if self.residual else mixed.float()
        return F.normalize(output, dim=1) if self.cosine else output
