"""Reading tables and models that have since been replaced, or that a newer release wrote."""

import json

import pytest
from pyspark.sql import functions as F

import intentgc
from intentgc.errors import InputError
from intentgc.runs import publishing
from intentgc.storage.schema import METRICS
from intentgc.storage.tables import Tables
from tests.runs.outputs import attempt, copy_output
from tests.support import CUT


def test_a_frame_keeps_its_rows_when_its_run_is_superseded(spark, published, tmp_path):
    config = copy_output(published.config, tmp_path, "recommendations", "user_embeddings", "item_embeddings")
    lists = intentgc.read("recommendations", config, spark)
    scored = intentgc.score_pairs(spark.sql("SELECT 'u1' AS user_id, 'i1' AS item_id"), config)

    publishing.publish(attempt(spark, config, CUT))

    assert spark.read.format("delta").load(f"{config.output}/recommendations").isEmpty()
    assert lists.count() == 400 * 20
    assert scored.first().score is not None


def test_a_newer_format_is_refused_by_name(spark, output_copy, tmp_path):
    intentgc.Recommender.published(output_copy).save(tmp_path / "serving")
    description = tmp_path / "serving/model/model.json"
    description.write_text(json.dumps(json.loads(description.read_text()) | {"format_version": 99}))
    newer = spark.range(1).select(F.lit("x").alias("run_id", metadata={"intentgc.format_version": 99}))
    newer.write.format("delta").save(f"{output_copy.output}/newer/metrics")

    with pytest.raises(InputError, match=r"The model .*model has format version 99"):
        intentgc.infer(output_copy, spark, CUT, model=str(description.parent))
    with pytest.raises(InputError, match=r"The table metrics in .* has format version 99"):
        Tables(spark, f"{output_copy.output}/newer").write(METRICS, newer, CUT, "x")
