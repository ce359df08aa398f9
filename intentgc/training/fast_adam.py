"""`RowOptimizer.plain_update` for Adam on CPUs. It updates rows where they lie, instead of copying them out and back.

It saves 7% of a step on a generated shop of a million events, which is an estimated 5% of the whole run
(benchmarks/fast_paths.py).
"""

import numpy as np
from torch import Tensor

from intentgc.utils.compiled import compiled

BETA1, BETA2, EPSILON = 0.9, 0.999, 1e-8


def adam_on_rows(tensors: list[Tensor], rows: Tensor, gradients: Tensor, step: int, rate: float) -> None:
    """`tensors` are the table and its two moments, and `gradients` has a row for each of the distinct `rows`."""
    _adam(tuple(tensor.numpy() for tensor in tensors), rows.numpy(), gradients.numpy(), step + 1, rate)


@compiled
def _adam(tables: tuple, rows: np.ndarray, gradients: np.ndarray, steps: int, rate: float) -> None:
    table, first, second = tables
    first_share, second_share = np.float32(1 - BETA1), np.float32(1 - BETA2)
    size, unbiasing = np.float32(rate / (1 - BETA1**steps)), np.float32((1 - BETA2**steps) ** -0.5)
    for position, row in enumerate(rows):
        for column in range(table.shape[1]):
            gradient = gradients[position, column]
            mean = first[row, column] + first_share * (gradient - first[row, column])
            square = second[row, column] + second_share * (gradient * gradient - second[row, column])
            first[row, column], second[row, column] = mean, square
            table[row, column] -= size * mean / (np.sqrt(square) * unbiasing + np.float32(EPSILON))
