"""Recent popularity as a few more dimensions of the embeddings, so that search stays an inner product."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from intentgc.config import Side
from intentgc.config.settings import TREND_WIDTH
from intentgc.node_store.store import Activity

USER_SIGNALS = 3  # a constant, how recently the user was active, and the log of their number of items
NEW_SIGNAL = 2.0  # an item's last signal, if it has no events


class Trend(nn.Module):
    """A score is the towers' score plus `user signals @ weights @ item signals`."""

    centre: Tensor
    boost: Tensor  # added to the logit of an item with no events, once the weights are fitted

    def __init__(self) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(USER_SIGNALS, TREND_WIDTH), requires_grad=False)
        # A factor on the softmax's inverse temperature, fitted with the weights. User embeddings are divided by it.
        self.log_scale = nn.Parameter(torch.zeros(()), requires_grad=False)
        self.register_buffer("centre", torch.zeros(TREND_WIDTH))
        self.register_buffer("boost", torch.zeros(()))

    def of_users(self, vectors: Tensor, signals: Tensor, temperature: float) -> Tensor:
        logits = signals @ self.weights + F.pad(self.boost[None] / NEW_SIGNAL, (TREND_WIDTH - 1, 0))
        return torch.cat([vectors, logits * temperature / self.log_scale.exp()], dim=1)

    def of_items(self, vectors: Tensor, signals: Tensor) -> Tensor:
        return torch.cat([vectors, signals - self.centre], dim=1)


def trend_signals(side: Side, activity: Activity) -> Tensor:
    """The trend's inputs: (n, USER_SIGNALS) for users, and (n, TREND_WIDTH) for items."""
    events = activity.events
    if side == "item":
        columns = [*np.log(activity.recent.T + 0.5), np.log1p(events), NEW_SIGNAL * (events == 0)]
    else:
        columns = [np.ones(len(events)), np.exp((activity.freshness - 1) * 10), np.log1p(events) - 2]
    return torch.from_numpy(np.stack(columns, axis=1).astype(np.float32))
