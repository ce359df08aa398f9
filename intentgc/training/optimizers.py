"""An optimiser that updates only the rows of the embedding table that the batch used."""

import torch
from torch import Tensor
from torch.optim.adam import adam

from intentgc.config.settings import Train
from intentgc.model.dual import DualIntentNet
from intentgc.training.fast_adam import BETA1, BETA2, EPSILON, adam_on_rows

# Learning rates, as multiples of the tables'. Calibration parameters must move far, and dense layers are sensitive.
_CALIBRATION_RATE = 1.5
_DENSE_RATE = 0.5
# Once a batch uses this share of a table, all of it is updated, as plain Adam would.
_DENSE_FROM = 0.3


class RowOptimizer:
    """Adam or momentum SGD. torch's SparseAdam covers neither dense weights nor SGD, and is slower."""

    def __init__(self, model: DualIntentNet, settings: Train) -> None:
        self._settings = settings
        self._weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
        calibration = model.calibration_parameters()
        self._rates = {
            name: 1.0 if name.startswith("tables.") else _CALIBRATION_RATE if name in calibration else _DENSE_RATE
            for name in self._weights
        }
        self._moments = ("first", "second") if settings.optimizer == "adam" else ("first",)
        self.state = {
            f"{moment}.{name}": torch.zeros_like(weight)
            for name, weight in self._weights.items()
            for moment in self._moments
        }

    @torch.no_grad()
    def step(self, step: int, rate: float) -> None:
        """Apply and clear the gradients. `step` counts from 0."""
        for name, weight in self._weights.items():
            gradient, weight.grad = weight.grad, None
            if gradient is None:
                continue
            whole = [weight.data, *(self.state[f"{moment}.{name}"] for moment in self._moments)]
            if gradient.is_sparse:
                self._update_table(whole, gradient, step, rate, name)
            else:
                self._update(whole, gradient.contiguous(), step, rate, name)

    def _update_table(self, whole: list[Tensor], gradient: Tensor, step: int, rate: float, name: str) -> None:
        # A batch looks each token up once, and DDP merges the ranks' rows, so none repeats.
        table, rows, values = whole[0], gradient._indices()[0], gradient._values().contiguous()
        if len(rows) >= _DENSE_FROM * len(table):
            self._update(whole, torch.zeros_like(table).index_copy_(0, rows, values), step, rate, name)
        elif table.is_cpu and self._settings.optimizer == "adam":
            self.fast_update(whole, rows, values, step, rate, name)
        else:
            self.plain_update(whole, rows, values, step, rate, name)

    def fast_update(self, whole: list[Tensor], rows: Tensor, values: Tensor, step: int, rate: float, name: str) -> None:
        adam_on_rows(whole, rows, values, step, rate * self._rates[name])

    def plain_update(
        self, whole: list[Tensor], rows: Tensor, values: Tensor, step: int, rate: float, name: str
    ) -> None:
        parts = [tensor.index_select(0, rows) for tensor in whole]
        self._update(parts, values, step, rate, name)
        for tensor, part in zip(whole, parts, strict=True):
            tensor.index_copy_(0, rows, part)

    def _update(self, tensors: list[Tensor], gradient: Tensor, step: int, rate: float, name: str) -> None:
        if self._settings.optimizer == "momentum":
            weight, velocity = tensors
            weight.sub_(velocity.mul_(self._settings.momentum).add_(gradient), alpha=rate)
            return
        weight, first, second = tensors
        steps = [torch.tensor(float(step), device=weight.device)]
        adam(
            *([weight], [gradient], [first], [second], [], steps),
            fused=True,
            amsgrad=False,
            beta1=BETA1,
            beta2=BETA2,
            lr=rate * self._rates[name],
            weight_decay=0.0,
            eps=EPSILON,
            maximize=False,
        )
