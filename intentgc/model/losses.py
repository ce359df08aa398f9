"""The two training losses."""

from typing import Any

import torch
from torch import Tensor


def triplet_loss(users: Tensor, items: Tensor, positives: Tensor, negatives: Tensor, margin: float) -> Tensor:
    """Equation 6 of the paper, summed: max(0, z_u · z_neg - z_u · z_v + margin).

    `positives` (n,) and `negatives` (n, m) are rows of `items`; a negative of -1 is skipped.
    """
    chosen = torch.cat([positives[:, None], negatives.clamp(min=0)], dim=1)
    scores = (items.index_select(0, chosen.flatten()).view(*chosen.shape, -1) * users[:, None]).sum(dim=2)
    return ((scores[:, 1:] - scores[:, :1] + margin).relu() * (negatives >= 0)).sum()


def sampled_softmax_loss(
    users: Tensor,
    items: Tensor,
    positives: Tensor,
    log_q: Tensor,
    masked: Tensor,
    bfloat16: bool = False,
    floor: Tensor | None = None,
) -> Tensor:
    """The mean cross-entropy of `users @ items.T - log_q`, the chance being that of an item's sampling.

    `masked` (2, k) lists (user, item) pairs that are no negatives. A user's positive is never masked.
    With a `floor` for each user, the loss is -log(p + floor), so that labels far out of reach stop pulling.
    """
    return _SampledSoftmax.apply(users, items, positives, log_q, masked, bfloat16, floor)


class _SampledSoftmax(torch.autograd.Function):
    """Works out the gradients with the loss, which spares most passes over the matrix of scores."""

    @staticmethod
    def forward(
        ctx: Any,
        users: Tensor,
        items: Tensor,
        positives: Tensor,
        log_q: Tensor,
        masked: Tensor,
        bfloat16: bool,
        floor: Tensor | None,
    ) -> Tensor:
        kind = torch.bfloat16 if bfloat16 else users.dtype
        left, right, rows = users.to(kind), items.to(kind), torch.arange(len(users), device=users.device)
        logits = torch.addmm((log_q.mean() - log_q).to(kind), left, right.T)
        own = logits[rows, positives]
        logits[masked[0], masked[1]] = -torch.inf
        logits[rows, positives] = own
        errors = logits.softmax(dim=1)
        chances = errors[rows, positives]
        errors[rows, positives] = chances - 1
        chances = chances.to(users.dtype)
        if floor is not None:
            errors *= (chances / (chances + floor).clamp(min=1e-30)).to(kind)[:, None]
            chances = chances + floor
        of_users, of_items = errors @ right, (left.T @ errors).T
        ctx.save_for_backward(of_users.to(users.dtype), of_items.to(items.dtype, memory_format=torch.contiguous_format))
        return -chances.clamp(min=1e-30).log().mean()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None, None, None, None, None]:
        of_users, of_items = ctx.saved_tensors
        scale = gradients[0] / len(of_users)
        return of_users * scale, of_items * scale, None, None, None, None, None
