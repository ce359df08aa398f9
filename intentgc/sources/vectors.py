"""Read the attributes of kind `vector`. One that cannot be used counts as missing, and is reported."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from intentgc.config import SIDES
from intentgc.config.sources import Sources
from intentgc.spark.compat import try_cache
from intentgc.utils.ragged import Ragged
from intentgc.utils.vectors import parse_vector

_PARSED = "side string, node_id string, field string, vector array<float>, fault string"


@dataclass(frozen=True)
class Vectors:
    rows: DataFrame  # (side, node_id, field, vector): the usable ones, scaled to length 1
    counts: dict[str, int]  # "<config key>.unusable"
    warnings: list[str]
    cached: DataFrame


def read_vectors(merged: DataFrame, config: Sources) -> Vectors | None:
    """Parse the entries of `merge_attributes`. An attribute's right length is its commonest."""
    sources = {side: nodes for side in SIDES if (nodes := config.nodes(side))}
    separators = {
        (side, name): nodes.attributes[name].separator
        for side, nodes in sources.items()
        for name in config.vector_fields(side)
    }
    if not separators:
        return None

    def parse(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            rows = zip(*(batch[name].to_pylist() for name in ("packed", "side", "field")), strict=True)
            vectors, faults = zip(
                *(parse_vector(text, separators[side, name]) for text, side, name in rows), strict=True
            )
            listed = Ragged.from_lengths(np.array(list(map(len, vectors))), np.concatenate(vectors))
            columns = {name: batch[name] for name in ("side", "node_id", "field")}
            yield pa.RecordBatch.from_pydict(columns | {"vector": listed.to_arrow(), "fault": pa.array(faults)})

    entries = merged.where((F.col("kind") == "vector") & F.col("packed").isNotNull())
    parsed = try_cache(entries.mapInArrow(parse, _PARSED))
    shapes = parsed.groupBy("side", "field", "fault", F.size("vector").alias("length"))
    found = shapes.agg(F.count("*").alias("nodes"), F.min("node_id").alias("example")).collect()
    is_usable, counts, warnings = F.lit(False), {}, []
    for side, name in separators:
        key, own = f"{side}s.attributes.{name}", [row for row in found if (row.side, row.field) == (side, name)]
        length = max(((row.nodes, row.length) for row in own if not row.fault), default=(0, -1))[1]
        is_usable |= (F.col("side") == side) & (F.col("field") == name) & (F.size("vector") == length)
        unusable, faults = [row for row in own if row.length != length], Counter[str]()
        for row in unusable:
            faults[row.fault or f"of another length than {length}"] += row.nodes
        counts[f"{key}.unusable"] = faults.total()
        if unusable:
            causes = ", ".join(f"{count:,} {fault}" for fault, count in sorted(faults.items()))
            example = min(row.example for row in unusable)
            warnings.append(f"{key}: some vectors count as missing: {causes}. One is that of the {side} {example!r}.")
    return Vectors(parsed.where(is_usable).drop("fault"), counts, warnings, parsed)
