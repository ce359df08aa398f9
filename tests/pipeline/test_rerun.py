"""Running stages again on a copy of a published run."""

import pytest
from mlflow import MlflowClient
from pyspark.sql import functions as F

import intentgc
from intentgc.config import load_config
from intentgc.errors import InputError
from intentgc.runs import maintenance, publishing
from intentgc.runs.records import Records
from intentgc.spark.frames import collect_arrow
from intentgc.storage.schema import METRICS, RESULTS
from intentgc.storage.tables import Tables
from tests.runs.outputs import EARLIER, attempt
from tests.support import CUT


def sorted_rows(table):
    return sorted(table.drop_columns("run_id").to_pylist(), key=repr)


def test_a_rerun_skips_unchanged_stages_and_replaces_that_date_alone(
    spark, published, output_copy, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    store = f"sqlite:///{tmp_path}/mlflow.db"
    other = attempt(spark, output_copy, EARLIER)
    publishing.publish(other)

    result = intentgc.run(load_config(output_copy, [f"mlflow.uri={store}"]), spark, CUT)

    assert [run.data.tags["intentgc_run_id"] for run in MlflowClient(store).search_runs(["1"])] == [result.run_id]
    stages = Records(output_copy).stages_of(result.run_id)
    assert [record.status for record in stages.values()] == ["reused", "reused", "reused", "done", "done"]
    for table in RESULTS:
        of_date = collect_arrow(Tables(spark, output_copy.output).read(table).where(F.col("run_date") == CUT))
        assert set(of_date["run_id"].to_pylist()) <= {result.run_id}
        assert table is METRICS or sorted_rows(of_date) == sorted_rows(collect_arrow(published.run.read(table)))
    assert result.metrics == pytest.approx(published.result.metrics)
    assert intentgc.read("metrics", output_copy, spark, EARLIER).first().run_id == other.id
    assert [run.state for run in maintenance.list_runs(spark, output_copy)] == ["published", "published", "superseded"]

    # The files that the rerun stands on outlive the run that made them.
    assert maintenance.clean(spark, output_copy, keep=1) == [published.result.run_id, other.id]
    assert len(intentgc.Recommender.published(output_copy).recommend(["i1"], 3)) == 3


def test_a_stage_needs_the_one_before_it_with_the_same_settings(spark, output_copy):
    with pytest.raises(InputError, match=r"no finished train .* differs in train\.epochs\. Run `intentgc train`"):
        intentgc.infer(load_config(output_copy, ["train.epochs=9"]), spark)
    with pytest.raises(InputError, match="no finished prepare for 2020-01-01"):
        intentgc.translate(output_copy, spark, "2020-01-01")


def test_evaluate_scores_the_published_run_again_or_falls_back_on_validation(spark, published, output_copy):
    one_day = intentgc.evaluate(load_config(output_copy, ["evaluate={gap: 1, horizon: 1}", "train.epochs=9"]), spark)
    nothing_later = intentgc.evaluate(load_config(output_copy, ["evaluate.gap=100"]), spark)

    pairs = ("test", "intentgc", "pairs")
    assert 0 < one_day.metrics[pairs] < published.result.metrics[pairs] / 5
    stored = {tuple(row[:3]): row.value for row in intentgc.read("metrics", output_copy, spark).collect()}
    assert stored == nothing_later.metrics
    assert stored[pairs] == one_day.metrics[pairs]
    in_training = published.run.stages["train"].figures["validation_ndcg@10"]
    assert stored["validation", "intentgc", "ndcg@10"] == pytest.approx(in_training, rel=0.03)
