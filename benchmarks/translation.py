"""Translation of generated edges against a Spark self-join, on a warm session and as a whole command."""

import argparse
import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import command, report, timed, timed_process
from pyspark.sql import DataFrame, Window
from pyspark.sql import functions as F

from intentgc.config.settings import Translate
from intentgc.dataset.views import EVERY_VIEW, FULL
from intentgc.graph.tiles import Destination, Output, Task
from intentgc.graph.translation import auxiliary_degrees, auxiliary_id, measure, save_closest_neighbors
from intentgc.graph.workload import plan_tiles
from intentgc.spark.compat import cores_of
from intentgc.spark.frames import cached
from intentgc.spark.session import start_session
from intentgc.storage.paths import StoragePath

SETTINGS = Translate(max_degree=1000)
BASELINES = {"self_join": False, "broadcast_self_join": True}
PARTITIONS = 64


def generated_edges(nodes: int, auxiliaries: int, edges: int) -> pd.DataFrame:
    random, weights = np.random.default_rng(0), np.arange(1, auxiliaries + 1) ** -0.8
    columns = {
        "node": random.integers(nodes, size=edges, dtype=np.int32),
        "auxiliary": random.choice(auxiliaries, edges, p=weights / weights.sum()),
        "time": 1_700_000_000 + random.integers(30 * 86_400, size=edges),
    }
    return pd.DataFrame(columns)


def by_self_join(rows: DataFrame, to: Path, broadcast: bool) -> None:
    """With `broadcast`, no pair is shuffled, but all edges must fit in the memory of every executor."""
    edges = rows.select("node", "auxiliary").distinct()
    under_cap = edges.groupBy("auxiliary").count().where(F.col("count") < SETTINGS.max_degree)
    left = edges.join(under_cap, "auxiliary", "semi")
    right = left.withColumnRenamed("node", "neighbor")
    if broadcast:
        left, right = left.repartition(PARTITIONS, "node"), F.broadcast(right)
    pairs = left.join(right, "auxiliary").where("node != neighbor").groupBy("node", "neighbor").count()
    rank = F.row_number().over(Window.partitionBy("node").orderBy(F.desc("count"), "neighbor"))
    pairs.withColumn("rank", rank).where(F.col("rank") <= SETTINGS.neighbors).write.parquet(str(to))


def by_translation(rows: DataFrame, nodes: int, to: Path) -> int:
    """Translate the edges into `to`, and return the number of pairs compared."""
    ends = rows.select(F.col("node").alias("src"), auxiliary_id(F.lit(0), F.col("auxiliary")).alias("dst"))
    distinct = ends.repartition("src").distinct().withColumn("views", F.lit(1 << FULL))
    with cached(distinct) as edges, cached(auxiliary_degrees(edges)) as degrees:
        work, memory = measure(degrees, SETTINGS.max_degree), SETTINGS.block_memory_mb * 2**20
        tilings = plan_tiles(work, {0: nodes}, SETTINGS.neighbors, memory, cores_of(rows.sparkSession))
        tasks = {0: Task(nodes, (EVERY_VIEW,), tilings[0])}
        output = Output(tasks, SETTINGS, Destination(StoragePath.given(to), SETTINGS.neighbors))
        save_closest_neighbors(edges, degrees, [output], StoragePath.given(to) / "_posting_lists")
    return work[0].pairs


def same_weights(ours: Path, theirs: Path) -> bool:
    lists, pairs = pd.read_parquet(ours).sort_values("node"), pd.read_parquet(theirs).sort_values(["node", "rank"])
    nodes = np.repeat(lists.node, lists.weights.map(len))
    return np.array_equal(nodes, pairs.node) and np.array_equal(np.concatenate(list(lists.weights)), pairs["count"])


def whole_command(folder: Path) -> float:
    """Time `intentgc translate` on the edges as events. It does both directions in all six views, and writes Delta."""
    config = folder / "config.yaml"
    interactions = {"path": "edges.parquet", "user": "node", "item": "auxiliary", "time": "time"}
    config.write_text(json.dumps({"interactions": interactions, "translate": {"max_degree": SETTINGS.max_degree}}))
    timed_process(command("prepare", config, folder / "output"))
    return timed_process(command("translate", config, folder / "output"))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1.0, help="of 200,000 nodes, 50,000 auxiliaries and 2M edges")
    parser.add_argument("--baselines", nargs="+", choices=BASELINES, default=list(BASELINES))
    arguments = parser.parse_args()
    scale, baselines = arguments.scale, arguments.baselines
    nodes = int(200_000 * scale)

    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        generated_edges(nodes, int(50_000 * scale), int(2_000_000 * scale)).to_parquet(folder / "edges.parquet")
        seconds = {"command": whole_command(folder)}
        spark = start_session()
        rows = spark.read.parquet(str(folder / "edges.parquet"))
        for name in ("cold", "second", "warm"):
            seconds[name], pairs = timed(partial(by_translation, rows, nodes, folder / name))
        # Spark would merge the partitions of the few edges, and then spill the many pairs.
        spark.conf.set("spark.sql.shuffle.partitions", PARTITIONS)
        spark.conf.set("spark.sql.adaptive.coalescePartitions.enabled", False)
        for name in baselines:
            seconds[name], _ = timed(partial(by_self_join, rows, folder / name, BASELINES[name]))
        same = all(same_weights(folder / "warm", folder / name) for name in baselines)
        spark.stop()
    ratios = {
        f"{ours}_against_{theirs}": seconds[theirs] / seconds[ours]
        for ours in ("warm", "command")
        for theirs in baselines
    }
    report({"pairs": pairs, "same_weights": same, "seconds": seconds, "speed_up": ratios})


if __name__ == "__main__":
    main()
