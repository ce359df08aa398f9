"""An optimiser that updates only the rows of the embedding table that the batch used."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.optim.adam import adam

from intentgc.config.settings import Train
from intentgc.model.dual import DualIntentNet

_BETAS, _EPSILON = (0.9, 0.999), 1e-8
# Learning rates, as multiples of the tables'. Calibration parameters must move far, and dense layers are sensitive.
_CALIBRATION_RATE = 1.5
_DENSE_RATE = 0.5


class RowOptimizer:
    """Adam or momentum SGD.

    Under Adam, a table has no momentum, and a whole row shares one second moment, as is usual in large recommenders.
    That learns as well as Adam's two moments for each weight, which would triple the table's memory.
    """

    def __init__(self, model: DualIntentNet, settings: Train) -> None:
        self._settings = settings
        self._weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
        self._calibration = model.calibration_parameters().keys()
        self.state: dict[str, Tensor] = {}
        for name, weight in self._weights.items():
            if settings.optimizer == "momentum":
                self.state[f"first.{name}"] = torch.zeros_like(weight)
            elif name.startswith("tables."):
                self.state[f"second.{name}"] = weight.new_zeros(len(weight))
            else:
                self.state |= {f"{moment}.{name}": torch.zeros_like(weight) for moment in ("first", "second")}

    @torch.no_grad()
    def step(self, step: int, rate: float) -> None:
        """Apply and clear the gradients. `step` counts from 0."""
        for name, weight in self._weights.items():
            gradient, weight.grad = weight.grad, None
            if gradient is None:
                continue
            if gradient.is_sparse:
                # A batch looks each token up once, and the ranks merge their rows, so none repeats.
                self._update_rows(name, gradient._indices()[0], gradient._values(), step, rate)
            elif self._settings.optimizer == "momentum":
                weight.sub_(self.state[f"first.{name}"].mul_(self._settings.momentum).add_(gradient), alpha=rate)
            else:
                moments = self.state[f"first.{name}"], self.state[f"second.{name}"]
                factor = _CALIBRATION_RATE if name in self._calibration else _DENSE_RATE
                adam_step(weight, gradient, moments, step, rate * factor)

    def _update_rows(self, name: str, rows: Tensor, gradients: Tensor, step: int, rate: float) -> None:
        if self._settings.optimizer == "momentum":
            velocity = self.state[f"first.{name}"]
            velocity[rows] = gradients.add_(velocity[rows], alpha=self._settings.momentum)
            changes = gradients.mul_(-rate)
        else:
            second, squares = self.state[f"second.{name}"], gradients.norm(dim=1).square() / gradients.shape[1]
            second[rows] = moments = second[rows].lerp_(squares, 1 - _BETAS[1])
            changes = gradients.mul_(-rate / ((moments[:, None] / (1 - _BETAS[1] ** (step + 1))).sqrt() + _EPSILON))
        self._weights[name].index_add_(0, rows, changes)  # with an `alpha`, torch takes four times as long


@torch.no_grad()
def adam_step(
    weight: Tensor, gradient: Tensor, moments: Sequence[Tensor], step: int, rate: float, betas: Sequence[float] = _BETAS
) -> None:
    """Call torch's Adam as a function. Its class would import torch's compiler, which takes seconds."""
    steps = [torch.tensor(float(step), device=weight.device)]
    adam(
        *([weight], [gradient.contiguous()], [moments[0]], [moments[1]], [], steps),
        fused=True,
        amsgrad=False,
        beta1=betas[0],
        beta2=betas[1],
        lr=rate,
        weight_decay=0.0,
        eps=_EPSILON,
        maximize=False,
    )
