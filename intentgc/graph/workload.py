"""What translating a relation will cost, worked out from the degrees before any pair is formed."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from intentgc.errors import InputError

# The Arrow input, the local numbers, the two sparse matrices and their temporary copies.
_BYTES_PER_MEMBER = 48
_BYTES_PER_NEIGHBOR = 64
# Below this, a block's fixed cost outweighs what running it in parallel saves.
_SMALLEST_SHARE = 20_000_000


@dataclass(frozen=True)
class Workload:
    """One relation's auxiliary nodes."""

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

    def pairs_under(self, cap: float) -> int:
        under = self.degrees < cap
        return int((self.degrees[under] * (self.degrees[under] - 1.0)) @ self.counts[under])

    def members_sent_to_a_block(self, blocks: int) -> float:
        """A posting list goes to a block if any of its members is there."""
        return float((self.degrees * (1 - (1 - 1 / blocks) ** self.degrees)) @ self.counts)


def require_affordable(workloads: Sequence[Workload], max_pairs: float) -> None:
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


def plan_blocks(
    workloads: Mapping[int, Workload], node_counts: Sequence[int], keep: int, memory_bytes: int, cores: int
) -> dict[int, int]:
    """Blocks for each relation: enough to stay in the memory budget and to keep the cores busy."""
    share = max(_SMALLEST_SHARE, sum(workload.pairs for workload in workloads.values()) / (2 * cores))
    plan = {}
    for relation, workload in workloads.items():
        nodes = node_counts[relation]
        blocks = max(1, math.ceil(workload.pairs / share))
        while blocks < nodes and memory_bytes < (
            workload.members_sent_to_a_block(blocks) * _BYTES_PER_MEMBER + nodes / blocks * keep * _BYTES_PER_NEIGHBOR
        ):
            blocks = math.ceil(blocks * 1.25)
        plan[relation] = max(1, min(blocks, nodes))
    return plan
