"""Neighbour lists as Parquet, written where they are computed: Spark's writer would cost as much as the product."""

import pyarrow as pa
import pyarrow.compute as pc

from intentgc.storage.paths import StoragePath

SAVED = "relation int, view int, nodes long"


def save_lists(lists: pa.Table, place: StoragePath) -> pa.Table:
    """Write NEIGHBOR_LISTS in Spark's layout of partitions, and return what was SAVED."""
    partition = ["relation", "view"]
    saved = lists.group_by(partition, use_threads=False).aggregate([("node", "count"), ("node", "min")])
    for part in saved.to_pylist():
        rows = lists.filter((pc.field("relation") == part["relation"]) & (pc.field("view") == part["view"]))
        # Named by its content, so that a task that runs twice leaves one file.
        file = place / f"relation={part['relation']}" / f"view={part['view']}" / f"from-{part['node_min']}.parquet"
        file.write_table(rows.drop_columns(partition), use_dictionary=False)
    return saved.select([*partition, "node_count"]).rename_columns([*partition, "nodes"])
