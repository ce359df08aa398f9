"""The embedding table of all tokens: ids, words, labels and buckets of numbers."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from intentgc.config.settings import Model


class TokenTable(nn.Module):
    """Token embeddings with sparse gradients.

    The features in `concatenated` each get their own columns, and are zero elsewhere, so their sum is a concatenation.
    """

    feature_of_token: Tensor
    columns: Tensor | None

    def __init__(
        self, feature_of_token: Tensor, concatenated: Sequence[int] | None, settings: Model, is_blank: bool = False
    ) -> None:
        """A blank table is left unfilled, for stored weights to replace."""
        super().__init__()
        shape = len(feature_of_token), settings.width
        if is_blank:
            self.embedding = nn.Embedding.from_pretrained(torch.empty(shape), sparse=True)
        else:
            self.embedding = nn.Embedding(*shape, sparse=True)
            nn.init.normal_(self.embedding.weight, std=settings.embedding_std)
        columns = None
        if concatenated is not None:
            columns = torch.zeros(int(feature_of_token.max()) + 1, settings.width)
            for position, feature in enumerate(concatenated):
                first = position * settings.width // len(concatenated)
                columns[feature, first : max(first + 1, (position + 1) * settings.width // len(concatenated))] = 1
        self.register_buffer("feature_of_token", feature_of_token, persistent=False)
        self.register_buffer("columns", columns, persistent=False)

    def forward(self, tokens: Tensor) -> Tensor:
        return self._masked(self.embedding(tokens), tokens)

    def whole(self) -> Tensor:
        """Every token's vector, without gradient."""
        return self._masked(self.embedding.weight.detach(), slice(None))

    def _masked(self, vectors: Tensor, tokens: Tensor | slice) -> Tensor:
        vectors = vectors.float() if vectors.dtype == torch.float16 else vectors  # a stored table stays in 16 bits
        if self.columns is None:
            return vectors
        return vectors * self.columns.index_select(0, self.feature_of_token[tokens])
