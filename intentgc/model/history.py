"""How the events of a user's history are weighted, before their items' vectors are summed."""

import torch
from torch import Tensor, nn

from intentgc.config.settings import Model
from intentgc.node_store.reader import History


class DecayPooling(nn.Module):
    """w = (type's weight) · (1 + events since) ** -a · (1 + days before the latest) ** -b, normalised for each user."""

    def __init__(self, settings: Model) -> None:
        super().__init__()
        learned = settings.history_decay == "learned"
        start = torch.tensor([0.7 if learned else settings.history_decay, 0.0])
        self.decay = nn.Parameter(start, requires_grad=learned)

    def forward(self, history: History, item_vectors: Tensor) -> Tensor:
        """Return a weight for each event, (events,). `history.items` indexes `item_vectors`."""
        arrays = (history.items.weights, history.distances, history.items.row_ids())
        weights, distances, users = (torch.as_tensor(array, device=item_vectors.device) for array in arrays)
        weights = weights * torch.exp(-distances @ self.decay)
        totals = weights.new_zeros(len(history.items)).index_add(0, users, weights)
        return weights / totals.index_select(0, users)


def build_history_pooling(settings: Model) -> nn.Module:
    """Training, inference, serving and `explain` all use the module that is chosen here."""
    return DecayPooling(settings)
