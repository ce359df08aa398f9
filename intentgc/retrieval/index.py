"""The shards of a FAISS inner-product index: exact, or inverted lists tuned to a recall.

Each shard holds a random part of the nodes. Inverted lists have the same cells in every shard, so they can be merged,
and a query then reads a few cells however many shards there were.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import faiss
import numpy as np
from safetensors import SafetensorError
from safetensors import numpy as safetensors

from intentgc.node_store.scratch import shared_folder
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import unit_rows
from intentgc.utils.ranks import exact_ranks

COPIES_TO_BUILD = 3  # Spark's rows, the sorted vectors, and the index
_POINTS_PER_CELL = 40  # FAISS's own minimum for training a cell is 39
_MOST_POINTS_PER_CELL = 256  # FAISS drops the rest
_ROUNDS = 8
_USUAL_PROBES = 16
_CELLS_AT_ONCE = 1000
_COST_OF_SCAN = 6  # of a vector in a cell, against one in a matrix product
_VECTORS_AT_ONCE = 65_536


@dataclass(frozen=True)
class Shard:
    index: faiss.Index
    nodes: np.ndarray  # the node at each position in the index
    columns: dict[str, np.ndarray] = field(default_factory=dict)  # formats 1 and 2 kept the groups of a cap here

    @property
    def cells(self) -> int:
        return getattr(self.index, "nlist", 1)

    @property
    def probes(self) -> int:
        return getattr(self.index, "nprobe", 1)

    def search(self, queries: np.ndarray, depth: int, probes: int) -> tuple[np.ndarray, np.ndarray]:
        """The scores and positions of the best. A position is -1 where the probed cells ran out of items."""
        queries, parameters = np.ascontiguousarray(queries, np.float32), None
        if self.cells > 1:
            parameters = faiss.SearchParametersIVF()
            parameters.nprobe = int(probes)
        scores, positions = self.index.search(queries, int(depth), params=parameters)
        if isinstance(self.index, faiss.IndexFlat):
            _score_each_pair(self.index, queries, positions, scores)
        return scores, positions

    def save(self, folder: StoragePath) -> None:
        with (folder / "index.faiss").writing() as path, path.open("wb") as file:
            faiss.write_index(self.index, faiss.PyCallbackIOWriter(file.write))  # type: ignore[attr-defined]
        nodes = np.ascontiguousarray(self.nodes)  # safetensors ignores strides
        (folder / "nodes.safetensors").write(safetensors.save({"nodes": nodes, **self.columns}))

    @classmethod
    def load(cls, folder: StoragePath) -> "Shard":
        # Read as a stream, so that the index is in memory only once.
        with (folder / "index.faiss").checked(RuntimeError), (folder / "index.faiss").open() as stream:
            index = faiss.read_index(faiss.PyCallbackIOReader(stream.read))  # type: ignore[attr-defined]
        return cls(index, *read_nodes(folder))


class OrderedShard(Shard):
    """Items in one order for every query, such as by demand. It is sorted once, and its index stays empty."""

    def __init__(self, scores: np.ndarray, nodes: np.ndarray) -> None:
        super().__init__(faiss.IndexFlatIP(1), nodes, {"scores": scores, "order": np.argsort(-scores, kind="stable")})

    def search(self, queries: np.ndarray, depth: int, probes: int) -> tuple[np.ndarray, np.ndarray]:
        positions = np.broadcast_to(self.columns["order"][:depth], (len(queries), depth))
        return self.columns["scores"][positions], positions


def count_shards(size: int, width: int, memory_mb: int) -> int:
    """An index has so many shards, and a node is in that of its remainder."""
    return max(1, math.ceil(size * width * 4 / (memory_mb * 2**20)))


def merged(shards: Iterable[Shard]) -> list[Shard]:
    """Move the nodes of shards into the first, as far as they have its cells. Earlier releases gave each its own."""
    kept: list[Shard] = []
    for shard in shards:
        if kept and _have_same_cells(first := kept[0], shard):
            first.index.merge_from(shard.index, len(first.nodes))
            kept[0] = Shard(first.index, np.concatenate([first.nodes, shard.nodes]))
        else:
            kept.append(shard)
    return kept


def mapped(folders: Sequence[StoragePath], scratch: Path) -> list[Shard]:
    """Map the `merged` shards from a copy that all tasks of this machine share."""

    def fill(copy: Path) -> None:
        for number, shard in enumerate(merged(map(Shard.load, folders))):
            shard.save(StoragePath(str(copy / str(number))))

    with shared_folder(scratch, str(folders), fill) as copy:
        return [
            Shard(
                faiss.read_index(str(one / "index.faiss"), faiss.IO_FLAG_MMAP_IFC), *read_nodes(StoragePath(str(one)))
            )
            for one in sorted(copy.iterdir())
        ]


def _have_same_cells(one: Shard, other: Shard) -> bool:
    if one.cells == 1 or type(one.index) is not type(other.index) or one.columns:
        return False
    return np.array_equal(_centres(one.index), _centres(other.index))


def _centres(index: Any) -> np.ndarray:
    return index.quantizer.reconstruct_n(0, index.nlist)


def _score_each_pair(index: Any, queries: np.ndarray, positions: np.ndarray, scores: np.ndarray) -> None:
    """Overwrite the scores of a search, which FAISS rounds differently in small and large batches."""
    count, depth = positions.shape
    index.compute_distance_subset(
        count, faiss.swig_ptr(queries), depth, faiss.swig_ptr(scores), faiss.swig_ptr(positions)
    )


def read_nodes(folder: StoragePath) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A stored shard's nodes and columns, without its index."""
    with (folder / "nodes.safetensors").checked(SafetensorError):
        columns = safetensors.load((folder / "nodes.safetensors").read())
    return columns.pop("nodes"), columns


def exact_index(vectors: np.ndarray) -> faiss.Index:
    index = faiss.IndexFlatIP(vectors.shape[1])
    index.add(vectors)
    return index


def approximate_index(
    vectors: np.ndarray, queries: np.ndarray, truth: np.ndarray, recall: float, searches: int, shards: int = 1
) -> tuple[faiss.Index, float]:
    """An index that probes enough cells for `recall` on half of `queries`, and its recall on the rest.

    `truth` has the positions in each query's exact list, padded with -1. More cells cost more to build and less to
    search, so their number follows the `searches` to come, and the size of all the `shards` that will share them.
    """
    size, choices = len(vectors) * shards, np.arange(1, len(vectors) // _POINTS_PER_CELL + 1)
    if len(choices) < 2 or not ((truth[::2] >= 0).any() and (truth[1::2] >= 0).any()):
        return exact_index(vectors), 1.0
    # Costs are counted in inner products: to cluster and to find the cells of vectors and queries, and to scan cells.
    finding = (_ROUNDS * _POINTS_PER_CELL * np.minimum(choices, _CELLS_AT_ONCE) + float(size + searches)) * choices
    each_probe = _COST_OF_SCAN * float(searches * size) / choices
    chosen = max(1, int((finding + _USUAL_PROBES * each_probe).argmin()))
    while True:
        index, measured = _tuned_lists(vectors, int(choices[chosen]), queries, truth, recall)
        # Vectors in many small groups need far more probes than usual, until there are more cells than groups.
        finer = min(3 * chosen, len(choices) - 1)
        saving = index.nprobe * each_probe[chosen] / 2
        if finer < 2 * chosen or index.nprobe <= _USUAL_PROBES or saving < finding[finer]:
            return index, measured
        chosen, index = finer, None


def _tuned_lists(
    vectors: np.ndarray, cells: int, queries: np.ndarray, truth: np.ndarray, recall: float
) -> tuple[Any, float]:
    centres, cell_of = _cluster(vectors, cells, _scale(queries))
    index = _inverted_lists(vectors, centres, cell_of)

    # A true neighbour is found once its cell is probed, so one exact search gives the recall of every depth.
    rows, places = np.nonzero(truth >= 0)
    probes_needed = exact_ranks(queries @ centres.T, rows, cell_of[truth[rows, places]])
    tuning, checking = (probes_needed[rows % 2 == half] for half in (0, 1))
    # Aim past the target, since the sample is small.
    index.nprobe = int(np.quantile(tuning, recall + (1 - recall) / 4, method="higher"))
    return index, float((checking <= index.nprobe).mean())


def index_like(first: Shard, vectors: np.ndarray, queries: np.ndarray) -> faiss.Index:
    """An index with the cells and the probes of the first shard, which was tuned on these `queries`."""
    if first.cells == 1:
        return exact_index(vectors)
    centres, scale = _centres(first.index), _scale(queries)
    index = _inverted_lists(vectors, centres, _closest_cells(vectors, unit_rows(centres * scale), scale))
    index.nprobe = first.probes
    return index


@contextmanager
def matrix_products() -> Iterator[None]:
    """Make FAISS use BLAS for a few hundred queries too, which is three times as fast as its default."""
    usual, faiss.cvar.distance_compute_blas_threshold = faiss.cvar.distance_compute_blas_threshold, 0
    try:
        yield
    finally:
        faiss.cvar.distance_compute_blas_threshold = usual


def _inverted_lists(vectors: np.ndarray, centres: np.ndarray, cell_of: np.ndarray) -> Any:
    (cells, width), quantizer, metric = centres.shape, exact_index(centres), faiss.METRIC_INNER_PRODUCT
    index: Any = faiss.IndexIVFFlat(quantizer, width, cells, metric)
    if _fits_half_precision(vectors):
        by_residual = False  # a vector's difference from its centroid would be rounded again
        index = faiss.IndexIVFScalarQuantizer(
            quantizer, width, cells, faiss.ScalarQuantizer.QT_fp16, metric, by_residual
        )
    index.is_trained = True
    index.add_core(len(vectors), faiss.swig_ptr(vectors), None, faiss.swig_ptr(cell_of))
    return index


def _fits_half_precision(vectors: np.ndarray) -> bool:
    """Whether 16 bits would lose nothing, as for embeddings that were rounded. Tiny values may lose their last bits."""
    with np.errstate(over="ignore"):
        return all(np.abs(part.astype(np.float16) - part).max() < 1e-7 for part in _in_parts(vectors))


def _in_parts(vectors: np.ndarray) -> list[np.ndarray]:
    """Split the vectors, so that temporary copies stay small."""
    return np.array_split(vectors, math.ceil(len(vectors) / _VECTORS_AT_ONCE))


def _scale(queries: np.ndarray) -> np.ndarray:
    """The weight of each dimension in choosing cells: its size in the queries.

    The trend's dimensions are large in items and small in users, and would otherwise decide the cells.
    """
    sizes = np.sqrt(np.square(queries).mean(axis=0))
    return np.maximum(sizes / max(sizes.max(), 1e-12), 1e-6)


def _closest_cells(vectors: np.ndarray, directions: np.ndarray, scale: np.ndarray) -> np.ndarray:
    index = exact_index(directions)
    return np.concatenate([index.assign(part * scale, 1).ravel() for part in _in_parts(vectors)])


def _cluster(vectors: np.ndarray, cells: int, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centroids, and each vector's cell."""
    # Better centres need fewer probes, so training may cost half as much as assigning all vectors.
    points = np.clip(len(vectors) // (2 * _ROUNDS), cells * _POINTS_PER_CELL, cells * _MOST_POINTS_PER_CELL)
    sample = np.random.default_rng(0).permutation(len(vectors))[:points]
    scaled = vectors[sample]
    scaled *= scale
    directions = _directions(scaled, cells)
    cell_of, cells = _closest_cells(vectors, directions, scale), len(directions)
    # Give each centroid its members' mean length. A wide cell's mean vector is short, so it would be probed too late.
    members = np.maximum(np.bincount(cell_of[sample], minlength=cells), 1)
    lengths = np.bincount(cell_of[sample], np.linalg.norm(scaled, axis=1), cells) / members
    return (directions * lengths[:, None] / scale).astype(np.float32), cell_of


def _directions(points: np.ndarray, cells: int) -> np.ndarray:
    """About so many centroids. The cost of k-means grows with their square, so many are found a region at a time."""

    def kmeans(points: np.ndarray, count: int) -> np.ndarray:
        model = faiss.Kmeans(points.shape[1], count, niter=_ROUNDS, spherical=True, min_points_per_centroid=1)
        model.train(points)
        return np.asarray(model.centroids)

    if cells <= _CELLS_AT_ONCE:
        return kmeans(points, cells)
    regions = exact_index(kmeans(points, math.ceil(cells / _CELLS_AT_ONCE))).assign(points, 1).ravel()
    counts = np.ceil(np.bincount(regions) * cells / len(points)).astype(int)
    return np.concatenate([kmeans(points[regions == one], int(counts[one])) for one in np.flatnonzero(counts)])
