"""Every function of the library through Spark Connect. It is a program, since a process has one kind of session."""

import datetime as dt
import logging
import sys
from pathlib import Path

import pytest
from pyspark.sql import SparkSession

import intentgc

url, path, date = sys.argv[1], sys.argv[2], dt.date.fromisoformat(sys.argv[3])
logging.basicConfig(level=logging.WARNING)
logging.getLogger("intentgc").setLevel(logging.INFO)
spark, config = SparkSession.builder.remote(url).getOrCreate(), intentgc.load_config(path)

result = intentgc.run(config, spark, date, frames={"items": spark.read.parquet(config.items.path)})

assert intentgc.evaluate(config, spark).metrics == pytest.approx(result.metrics)
best = intentgc.read("recommendations", config, spark).where("user_id = 'u3' and rank = 1")
scored = intentgc.score_pairs(best.select("user_id", "item_id"), config)
assert scored.first().score == pytest.approx(best.first().score, abs=1e-4)
for graph in (intentgc.heterogeneous_graph(config, spark), intentgc.translated_graph(config, spark)):
    assert graph.edges.count() > graph.vertices.count() > 0
assert "Beats popularity" in intentgc.report_html(config)

if "--experiments" in sys.argv:
    scores = intentgc.compare(config, spark, date, methods=["als", "popularity"], to=Path(path).with_name("compared"))
    assert len(scores) == 2
    assert isinstance(intentgc.tune(config, spark, date, trials=2), list)
else:
    later = date + dt.timedelta(1)
    for stage in (intentgc.prepare, intentgc.translate):
        stage(config, spark, later)
    second = intentgc.infer(config, spark, later, model="latest")
    assert intentgc.rollback(config, spark, date) == [later]
    assert second.run_id in intentgc.clean(config, spark, keep=1)
    assert {run.run_id: run.state for run in intentgc.status(config, spark)}[result.run_id] == "published"
