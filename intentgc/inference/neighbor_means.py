"""The means of users' neighbours, summed from a stream of vectors, so that a task never holds all that it reads."""

import numpy as np

from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import Ragged


class NeighborMeans:
    def __init__(self, neighbors: Ragged, layers: int, width: int) -> None:
        """`neighbors` has a row for each relation and user, with the weights of the mean."""
        order = np.argsort(neighbors.values, kind="stable")
        self._nodes, self._edges = neighbors.values[order], (neighbors.row_ids()[order], neighbors.weights[order])
        self._added = 0
        self._means = np.zeros((layers, len(neighbors), width), np.float32)

    def add(self, nodes: np.ndarray, layers: np.ndarray, vectors: np.ndarray) -> None:
        """Add the vectors of some nodes, each in one layer."""
        starts, ends = (np.searchsorted(self._nodes, nodes, side) for side in ("left", "right"))
        _add(self._means, (starts, ends), self._edges, layers.astype(np.int64), vectors)
        self._added += int((ends - starts).sum())

    def of_layer(self, layer: int) -> np.ndarray:
        if self._added != len(self._nodes) * len(self._means):
            raise RuntimeError("the vectors of some neighbours are missing, or came twice")
        return self._means[layer]


@compiled
def _add(means: np.ndarray, spans: tuple, edges: tuple, layers: np.ndarray, vectors: np.ndarray) -> None:
    (starts, ends), (rows, weights) = spans, edges
    for position in range(len(vectors)):
        vector = vectors[position]
        for edge in range(starts[position], ends[position]):
            mean, weight = means[layers[position], rows[edge]], weights[edge]
            for column in range(len(vector)):
                mean[column] += weight * vector[column]
