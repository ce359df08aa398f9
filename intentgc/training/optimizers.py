"""An optimiser whose step touches only the table rows that the batch used."""

import numpy as np
import torch
from torch import Tensor
from torch.optim.adam import adam

from intentgc.config.settings import Train
from intentgc.model.dual import DualIntentNet
from intentgc.utils.compiled import compiled

# Adam's rates, against the tables'. The few shared scalars have far to go; the dense layers are easily upset.
_FEW_WEIGHTS_RATE = 1.5
_DENSE_RATE = 0.5
# Once a batch uses this share of a table, all of it is updated, as plain Adam would.
_DENSE_FROM = 0.3
_BETA1, _BETA2, _EPSILON = 0.9, 0.999, 1e-8


class RowOptimizer:
    """Adam or momentum SGD. torch's SparseAdam covers neither dense weights nor SGD, and is slower."""

    def __init__(self, model: DualIntentNet, settings: Train) -> None:
        self._settings = settings
        self._weights = {name: weight for name, weight in model.named_parameters() if weight.requires_grad}
        few = model.calibration_parameters()
        self._rates = {
            name: 1.0 if name.startswith("tables.") else _FEW_WEIGHTS_RATE if name in few else _DENSE_RATE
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
        all_rows = len(rows) >= _DENSE_FROM * len(table)
        if table.is_cpu and self._settings.optimizer == "adam":
            places = np.arange(len(rows))
            if all_rows:
                places = np.full(len(table), -1)
                places[rows.numpy()], rows = np.arange(len(rows)), torch.arange(len(table))
            arrays = tuple(tensor.numpy() for tensor in whole)
            _adam_in_place(arrays, rows.numpy(), places, values.numpy(), step + 1, rate * self._rates[name])
        elif all_rows:
            self._update(whole, torch.zeros_like(table).index_copy_(0, rows, values), step, rate, name)
        else:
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
            beta1=_BETA1,
            beta2=_BETA2,
            lr=rate * self._rates[name],
            weight_decay=0.0,
            eps=_EPSILON,
            maximize=False,
        )


@compiled
def _adam_in_place(
    tables: tuple, rows: np.ndarray, places: np.ndarray, gradients: np.ndarray, steps: int, rate: float
) -> None:
    """Copying rows out and back would take several times as long. A row's gradient is at its place; -1 is zero."""
    (table, first, second), zeros = tables, np.zeros(gradients.shape[1], gradients.dtype)
    first_share, second_share = np.float32(1 - _BETA1), np.float32(1 - _BETA2)
    size, unbiasing = np.float32(rate / (1 - _BETA1**steps)), np.float32((1 - _BETA2**steps) ** -0.5)
    for turn, row in enumerate(rows):
        given = zeros if places[turn] < 0 else gradients[places[turn]]
        for column in range(table.shape[1]):
            gradient = given[column]
            mean = first[row, column] + first_share * (gradient - first[row, column])
            square = second[row, column] + second_share * (gradient * gradient - second[row, column])
            first[row, column], second[row, column] = mean, square
            table[row, column] -= size * mean / (np.sqrt(square) * unbiasing + np.float32(_EPSILON))
