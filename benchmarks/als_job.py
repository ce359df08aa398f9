"""The baseline of whole runs: Spark MLlib's ALS, from an event file to each user's top ten unseen items."""

import argparse
import json
import tempfile
import time
from pathlib import Path

from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

SPARE = 50  # candidates beyond ten, to make up for seen items


def main(arguments: argparse.Namespace, scratch: str) -> None:
    settings = {"driver.host": "127.0.0.1", "ui.enabled": "false", "sql.shuffle.partitions": "4"}
    settings["driver.memory"] = arguments.memory
    spark = SparkSession.builder.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()
    spark.sparkContext.setCheckpointDir(scratch)
    source = arguments.source
    events = spark.read.parquet(source) if source.endswith(".parquet") else spark.read.csv(source, header=True)
    pairs = events.select("user_id", "item_id").distinct().cache()
    users, items = (
        pairs.select(f"{side}_id")
        .distinct()
        .withColumn(side, F.row_number().over(Window.orderBy(f"{side}_id")))
        .cache()
        for side in ("user", "item")
    )
    seen = (
        pairs.join(users, "user_id").join(items, "item_id").select("user", "item", F.lit(1.0).alias("rating")).cache()
    )
    als = ALS(rank=128, maxIter=15, implicitPrefs=True, alpha=40, regParam=0.1, checkpointInterval=4, seed=0)
    model = als.setNumBlocks(spark.sparkContext.defaultParallelism).fit(seen)
    started = time.monotonic()
    if arguments.users:
        chosen = users.join(spark.read.parquet(arguments.users), "user_id", "left_semi")
        found = model.recommendForUserSubset(chosen, 10 + SPARE)
    else:
        found = model.recommendForAllUsers(10 + SPARE)
    best = found.select("user", F.inline("recommendations"))
    rank = F.row_number().over(Window.partitionBy("user").orderBy(F.desc("rating")))
    lists = best.join(seen, ["user", "item"], "anti").withColumn("rank", rank).where("rank <= 10")
    lists.join(users, "user").join(items, "item").select("user_id", "item_id", "rank").write.parquet(arguments.target)
    Path(arguments.target, "_seconds.json").write_text(json.dumps({"lists": time.monotonic() - started}))
    spark.stop()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source")
    parser.add_argument("target")
    parser.add_argument("--users", help="a Parquet file of the only user_id to make lists for")
    parser.add_argument("--memory", default="5g")
    with tempfile.TemporaryDirectory() as folder:
        main(parser.parse_args(), folder)
