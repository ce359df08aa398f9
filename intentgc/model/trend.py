"""Recent popularity as a few more dimensions of the embeddings, so that search stays an inner product."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from intentgc.config.settings import TREND_WIDTH

USER_SIGNALS = 3  # one, how lately the user was active, and the log of their activity
NEW_SIGNAL = 2.0  # an item's last signal, if it has no events


class Trend(nn.Module):
    """A score is the towers' score plus `user signals @ weights @ item signals`."""

    centre: Tensor
    boost: Tensor  # added to the logit of an item with no events, once the weights are fitted

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(USER_SIGNALS, TREND_WIDTH), requires_grad=False)
        # The softmax's sharpness, fitted beside the weights. Embeddings divide it out.
        self.log_scale = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.register_buffer("centre", torch.zeros(TREND_WIDTH))
        self.register_buffer("boost", torch.zeros(()))

    def of_users(self, vectors: Tensor, signals: Tensor, temperature: float) -> Tensor:
        logits = signals @ self.weights + F.pad(self.boost[None] / NEW_SIGNAL, (TREND_WIDTH - 1, 0))
        return torch.cat([vectors, logits * temperature / self.log_scale.exp()], dim=1)

    def of_items(self, vectors: Tensor, signals: Tensor) -> Tensor:
        return torch.cat([vectors, signals - self.centre], dim=1)
