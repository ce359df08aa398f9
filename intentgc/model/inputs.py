"""A node's input vector: its tokens and, for a user, those of the items in the history."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn

from intentgc.config.settings import Model
from intentgc.model.batch import History
from intentgc.model.pooling import Pooling


class TokenTable(nn.Module):
    """Embeddings with sparse gradients. To concatenate features, each is confined to its own columns."""

    feature_of_token: Tensor
    columns: Tensor | None

    def __init__(self, feature_of_token: Tensor, concatenated: Sequence[int] | None, settings: Model) -> None:
        super().__init__()
        self.embedding = nn.Embedding(len(feature_of_token), settings.width, sparse=True)
        nn.init.normal_(self.embedding.weight, std=settings.embedding_std)
        columns = None
        if concatenated is not None:
            columns = torch.zeros(int(feature_of_token.max()) + 1, settings.width)
            for place, feature in enumerate(concatenated):
                first = place * settings.width // len(concatenated)
                columns[feature, first : max(first + 1, (place + 1) * settings.width // len(concatenated))] = 1
        self.register_buffer("feature_of_token", feature_of_token, persistent=False)
        self.register_buffer("columns", columns, persistent=False)

    def forward(self, tokens: Tensor) -> Tensor:
        return self._confined(self.embedding(tokens), tokens)

    def whole(self) -> Tensor:
        """Every token's vector, without gradient."""
        return self._confined(self.embedding.weight.detach(), slice(None))

    def _confined(self, vectors: Tensor, tokens: Tensor | slice) -> Tensor:
        if self.columns is None:
            return vectors
        return vectors * self.columns.index_select(0, self.feature_of_token[tokens])


class HistoryWeights(nn.Module):
    """An event weighs (1 + events since) ** -a * (1 + days before the latest) ** -b; a user's sum to one."""

    def __init__(self, settings: Model) -> None:
        super().__init__()
        learned = settings.history_decay == "learned"
        self.decay = nn.Parameter(
            torch.tensor([0.7 if learned else settings.history_decay, 0.0]), requires_grad=learned
        )

    def forward(self, history: History) -> Pooling:
        weights, users = (
            history.items.weights * torch.exp(-history.distances @ self.decay),
            history.items.rows(),
        )
        totals = weights.new_zeros(len(history.items)).index_add(0, users, weights)
        return replace(history.items, weights=weights / totals.index_select(0, users))
