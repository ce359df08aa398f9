"""What translating a relation will cost, worked out from the degrees before any pair is formed."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from intentgc.errors import InputError

# A tile holds each member in the Arrow input, renumbered, in the lists by node and by auxiliary node, and in copies.
_BYTES_PER_MEMBER = 44
_BYTES_PER_LIST = 60  # only lists with several members are kept
_BYTES_PER_NEIGHBOR = 64  # in all views
_BYTES_PER_NODE = 120  # of a block: its sum, and its norms in each view
_MOST_SPLITS = 8  # with several blocks, each strip is sent a copy of both its blocks
# With one block, every strip reads all lists, and keeps some. These bound the two kinds of repeated work.
_MOST_STRIPS, _MOST_COPIES = 1024, 32
_FILES_IN_MEMORY = 4  # a strip holds one file beside the lists that it keeps
# With fewer pairs than this, a tile's fixed cost outweighs what running it in parallel saves.
_SMALLEST_SHARE = 20_000_000


@dataclass(frozen=True)
class Tiling:
    """How a similarity matrix is cut up.

    Nodes are divided into `blocks`, and each block into `splits` strips. A tile compares one strip with one block.
    """

    blocks: int = 1
    splits: int = 1
    within_blocks: bool = False  # whether a node's neighbours come from its own block alone
    files: int = 1  # that the posting lists are written to, if there is one block

    @property
    def needs_merging(self) -> bool:
        return self.blocks > 1 and not self.within_blocks

    @property
    def count(self) -> int:
        return self.blocks * self.splits * (1 if self.within_blocks else self.blocks)


@dataclass(frozen=True)
class Workload:
    """The histogram of degrees of one relation's auxiliary nodes. Hubs are those that the cap removes."""

    degrees: np.ndarray  # the distinct degrees under the cap
    counts: np.ndarray  # how many auxiliary nodes have each
    hubs: int = 0
    hub_edges: int = 0

    @classmethod
    def empty(cls) -> "Workload":
        return cls(np.zeros(0, np.int64), np.zeros(0, np.int64))

    def figures(self) -> dict[str, int]:
        return {
            "auxiliary_nodes": int(self.counts.sum()),
            "largest_degree": int(self.degrees.max(initial=0)),
            **{name: getattr(self, name) for name in ("edges", "pairs", "hubs", "hub_edges")},
        }

    @property
    def edges(self) -> int:
        return int(self.degrees @ self.counts)

    @property
    def pairs(self) -> int:
        return self.pairs_under(math.inf)

    def bytes_of_strip(self, strips: int = 1) -> float:
        """The memory of the lists that touch one of so many strips. A short list touches few."""
        sizes = self.degrees * _BYTES_PER_MEMBER + (self.degrees > 1) * _BYTES_PER_LIST
        return float((sizes * (1 - (1 - 1 / strips) ** self.degrees)) @ self.counts)

    def pairs_under(self, cap: float) -> int:
        under = self.degrees < cap
        return int((self.degrees[under] * (self.degrees[under] - 1.0)) @ self.counts[under])


def require_affordable(workloads: Sequence[Workload], max_pairs: float) -> None:
    """Refuse more than `max_pairs` pairs, and name the largest cap that would fit."""
    pairs = sum(workload.pairs for workload in workloads)
    if pairs <= max_pairs:
        return
    fits, too_much = 2, int(max(workload.degrees.max(initial=0) for workload in workloads)) + 1
    while too_much - fits > 1:
        cap = (fits + too_much) // 2
        if sum(workload.pairs_under(cap) for workload in workloads) <= max_pairs:
            fits = cap
        else:
            too_much = cap
    raise InputError(
        f"Translation would compare {pairs:,} pairs, past the limit of {max_pairs:,.0f} (translate.max_pairs). "
        f"translate.max_degree: {fits} would fit."
    )


def plan_tiles(
    workloads: Mapping[int, Workload],
    node_counts: Mapping[int, int],
    keep: int,
    memory_bytes: int,
    cores: int,
) -> dict[int, Tiling]:
    """Choose enough tiles for each relation to stay within the memory budget and to keep the cores busy."""
    share = max(_SMALLEST_SHARE, sum(workload.pairs for workload in workloads.values()) / (2 * cores))
    return {
        relation: next(_tilings(workload, node_counts[relation], keep, memory_bytes, workload.pairs / share))
        for relation, workload in workloads.items()
    }


def _tilings(workload: Workload, nodes: int, keep: int, memory_bytes: int, fewest: float) -> Iterator[Tiling]:
    """Yield the tilings that fit. Fewer blocks come first, because several need a shuffle to merge their results."""
    whole, neighbors = workload.bytes_of_strip(), min(nodes * keep, workload.pairs) * _BYTES_PER_NEIGHBOR
    for strips in range(1, min(nodes, _MOST_STRIPS) + 1):
        held = workload.bytes_of_strip(strips)
        fits = held + nodes * _BYTES_PER_NODE + neighbors / strips <= memory_bytes
        if fits and strips >= min(fewest, nodes) and held * strips <= _MOST_COPIES * whole:
            yield Tiling(1, strips, files=max(1, math.ceil(_FILES_IN_MEMORY * whole / memory_bytes)))
    blocks = 2
    while blocks * _MOST_SPLITS < nodes:
        held = whole * 2 / blocks
        for splits in range(1, _MOST_SPLITS + 1):
            tiling = Tiling(blocks, splits)
            if tiling.count >= fewest and held + nodes / blocks / splits * keep * _BYTES_PER_NEIGHBOR <= memory_bytes:
                yield tiling
        blocks = math.ceil(blocks * 1.1)
    yield Tiling(blocks, 1)
