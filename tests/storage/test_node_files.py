import numpy as np
import pyarrow as pa

from intentgc.storage.node_files import NODES_IN_A_FILE, read_node_rows, rounded, save_node_rows
from intentgc.storage.paths import StoragePath


def test_a_range_is_read_without_opening_the_files_of_other_nodes(tmp_path):
    nodes, folder = np.arange(0, 3 * NODES_IN_A_FILE, 1000, np.int32)[::-1], StoragePath(str(tmp_path))
    save_node_rows(pa.table({"node": nodes, "twice": 2 * nodes}), folder)
    first, _, last = sorted(tmp_path.iterdir(), key=lambda path: int(path.name.split("-")[1]))
    for other in (first, last):
        other.write_bytes(b"unreadable")

    found = pa.Table.from_batches(read_node_rows(folder, ["twice"], range(70_000, 73_000)))

    assert found.to_pydict() == {"node": [70_000, 71_000, 72_000], "twice": [140_000, 142_000, 144_000]}


def test_rounding_is_that_of_half_precision_but_keeps_large_values():
    values = np.random.default_rng(0).uniform(0.01, 100, 1000).astype(np.float32) * np.resize([1, -1], 1000)

    assert rounded(values, 11).tolist() == values.astype(np.float16).tolist()
    assert rounded(np.array([0, 2.0**40 + 2.0**20]), 11).tolist() == [0, 2.0**40]
