import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from intentgc.storage.node_files import NODES_IN_A_FILE, read_node_rows, rounded, save_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import matrix_to_arrow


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


def test_node_numbers_take_no_room_and_spark_reads_every_encoding(spark, tmp_path):
    random, nodes = np.random.default_rng(0), np.arange(50_000, dtype=np.int32)
    lists = {"varied": random.integers(10**6, size=(50_000, 2), dtype=np.int32), "few": np.ones((50_000, 2), "f")}
    times = pa.array(random.integers(10**15, size=50_000), pa.timestamp("us", "UTC"))
    rows = pa.table({"node": nodes, "time": times} | {name: matrix_to_arrow(one) for name, one in lists.items()})

    save_node_rows(rows, StoragePath(str(tmp_path)))

    [file] = tmp_path.iterdir()
    sizes = [column["total_compressed_size"] for column in pq.read_metadata(file).row_group(0).to_dict()["columns"]]
    assert max(sizes[0], sizes[3]) < 1000
    assert sizes[2] < 2.75 * lists["varied"].size
    found = spark.read.parquet(str(tmp_path)).selectExpr("node", "unix_micros(time)", *lists).collect()
    assert found == [tuple(row.values()) for row in rows.set_column(1, "time", times.cast("int64")).to_pylist()]


def test_a_second_attempt_leaves_a_finished_file_alone(tmp_path):
    rows, folder = pa.table({"node": [1, 2], "value": [3, 4]}), StoragePath(str(tmp_path))
    save_node_rows(rows, folder)
    first = (tmp_path / "nodes-1-2.parquet").stat().st_ino

    save_node_rows(rows, folder)

    assert (tmp_path / "nodes-1-2.parquet").stat().st_ino == first
