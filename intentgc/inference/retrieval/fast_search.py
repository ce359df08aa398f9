"""`IndexIVFFlat.search` for many queries at once.

FAISS scans the probed cells one query at a time. This scores all queries that probe a cell in one matrix product.
FIGURE
"""

from typing import Any

import faiss
import numpy as np
from faiss.contrib.inspect_tools import get_invlist

from intentgc.utils.ragged import Ragged

_SCORES_AT_ONCE = 250_000  # so that they stay in the processor's cache


def search_cell_by_cell(index: Any, queries: np.ndarray, depth: int, probes: int) -> tuple[np.ndarray, np.ndarray]:
    probed = index.quantizer.assign(queries, probes).ravel()
    order, counts = np.argsort(probed.astype(np.min_scalar_type(index.nlist)), kind="stable"), np.bincount(probed)
    queries_of_cell = Ragged.from_lengths(counts, order // probes)
    best = faiss.ResultHeap(len(queries), depth, keep_max=True)
    for cell in np.flatnonzero(counts).tolist():
        positions, codes = get_invlist(index.invlists, cell)
        if len(positions):
            at_once = max(1, _SCORES_AT_ONCE // len(positions))
            for first in range(0, counts[cell], at_once):
                rows = queries_of_cell[cell][first : first + at_once]
                best.add_result_subset(rows, queries[rows] @ codes.view(np.float32).T, positions)
    best.finalize()
    return best.D, best.I
