"""Low-rank factors of the items, which stand in for the many weak paths through users that no table can hold."""

import numpy as np
from scipy.sparse import csr_matrix

from intentgc.utils.ragged import Ragged

_SPARE_DIMENSIONS, _POWER_STEPS = 16, 3
_USER_DAMPING = 0.25  # a user's row is divided by this power of their number of items
_NOISE = 1e-6  # of the largest eigenvalue


def item_factors(had: Ragged, items: int, rank: int) -> np.ndarray:
    """Return (items, rank) from a row of items for each user. An item that nobody has gets zeros.

    This is a randomised SVD (Halko et al., 2011). Each direction is shrunk as a ridge regression would shrink it, with
    the weakest one as the penalty.
    """
    had = had.distinct()
    known, columns = np.unique(had.values, return_inverse=True)  # a sample of users has few of a large catalogue
    weights = np.repeat(np.maximum(had.lengths, 1) ** -_USER_DAMPING, had.lengths).astype(np.float32)
    matrix = csr_matrix((weights, columns, had.offsets), (len(had), len(known)))
    basis = np.random.default_rng(0).standard_normal((len(had), rank + _SPARE_DIMENSIONS), np.float32)
    for _ in range(_POWER_STEPS):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis))[0]
    projected = matrix.T @ basis
    strengths, directions = np.linalg.eigh((projected.T @ projected).astype(float))
    kept = np.flatnonzero(strengths > _NOISE * strengths.max(initial=0))[::-1][:rank]
    factors = np.zeros((items, rank), np.float32)
    if len(kept):
        shrunk = directions[:, kept] / np.sqrt(strengths[kept] + strengths[kept[-1]])
        factors[known, : len(kept)] = projected @ shrunk.astype(np.float32)
    return factors


def user_factors(had: Ragged, factors: np.ndarray) -> np.ndarray:
    """The sum of the factors of each user's distinct items."""
    had = had.distinct()
    return (
        csr_matrix((np.ones(len(had.values), np.float32), had.values, had.offsets), (len(had), len(factors))) @ factors
    )
