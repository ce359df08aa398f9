"""The baseline of whole_run.py: Spark MLlib's ALS, from an event file to each user's top ten unseen items."""

import sys
import tempfile

from pyspark.ml.recommendation import ALS
from pyspark.sql import SparkSession, Window
from pyspark.sql import functions as F

SPARE = 50  # candidates beyond ten, to make up for seen items


def main(source: str, target: str, scratch: str) -> None:
    settings = {"driver.memory": "5g", "driver.host": "127.0.0.1", "ui.enabled": "false", "sql.shuffle.partitions": "4"}
    spark = SparkSession.builder.config(map={f"spark.{key}": value for key, value in settings.items()}).getOrCreate()
    spark.sparkContext.setCheckpointDir(scratch)
    pairs = spark.read.csv(source, header=True).select("user_id", "item_id").distinct().cache()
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
    blocks = spark.sparkContext.defaultParallelism
    als = ALS(rank=128, maxIter=15, implicitPrefs=True, alpha=40, regParam=0.1, checkpointInterval=4, seed=0)
    best = (
        als.setNumBlocks(blocks).fit(seen).recommendForAllUsers(10 + SPARE).select("user", F.inline("recommendations"))
    )
    rank = F.row_number().over(Window.partitionBy("user").orderBy(F.desc("rating")))
    lists = best.join(seen, ["user", "item"], "anti").withColumn("rank", rank).where("rank <= 10")
    lists.join(users, "user").join(items, "item").select("user_id", "item_id", "rank").write.parquet(target)
    spark.stop()


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        main(*sys.argv[1:], folder)
