"""Reruns, the gate, rollback and format versions, each on a copy of a published run."""

import copy
import datetime as dt
import json
from pathlib import Path

import pytest
from mlflow import MlflowClient
from pyspark.sql import functions as F
from safetensors import torch as safetensors

import intentgc
from intentgc.config import load_config
from intentgc.errors import InputError, IntentGCError
from intentgc.runs import maintenance, mirror, publishing
from intentgc.runs.gate import check_quality
from intentgc.runs.records import RecordKey, Records
from intentgc.runs.run import Run
from intentgc.serving.published import PublishedRun
from intentgc.storage.schema import METRICS, RESULTS
from intentgc.storage.tables import Tables
from tests.support import CUT, ROOT, rows_of

EARLIER = CUT - dt.timedelta(5)


def published_id(spark, config):
    return intentgc.read("metrics", config, spark).first().run_id


def attempt(spark, config, date):
    """A run that has written one row of metrics, and is ready to publish."""
    run = Run(spark, config, date)
    with run.stage("prepare"):
        rows = spark.createDataFrame(
            [("test", "m", "n", 1.0)], "split string, model string, metric string, value double"
        )
        run.write(METRICS, rows)
    return run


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
        of_date = Tables(spark, output_copy.output).read(table).where(F.col("run_date") == CUT)
        assert of_date.where(F.col("run_id") != result.run_id).isEmpty()
        assert rows_of(of_date) == rows_of(published.run.read(table)) or table is METRICS
    assert result.metrics == pytest.approx(published.result.metrics)
    assert intentgc.read("metrics", output_copy, spark, EARLIER).first().run_id == other.id
    assert [run.state for run in maintenance.list_runs(spark, output_copy)] == ["published", "published", "superseded"]

    # The files that the rerun stands on outlive the run that made them.
    assert maintenance.clean(spark, output_copy, keep=1) == [published.result.run_id, other.id]
    assert len(intentgc.Recommender.published(output_copy).recommend(["i1"], 3)) == 3


def test_of_two_attempts_at_a_date_the_later_start_wins_whole(spark, published, tmp_path):
    config = load_config(published.config, output=str(tmp_path))
    first, second, third = (attempt(spark, config, CUT) for _ in range(3))

    publishing.publish(second)
    with pytest.raises(IntentGCError, match=f"Run {second.id} started later"):
        publishing.publish(first)

    assert published_id(spark, config) == second.id
    assert {row.run_id for row in second.tables.read(METRICS).collect()} == {second.id, third.id}
    assert maintenance.clean(spark, config, keep=1) == [first.id]
    publishing.publish(third)
    assert [row.run_id for row in third.tables.read(METRICS).collect()] == [third.id]


def test_rollback_makes_an_earlier_date_the_latest(spark, published, output_copy):
    later = attempt(spark, output_copy, CUT + dt.timedelta(1))
    publishing.publish(later)
    assert published_id(spark, output_copy) == later.id

    maintenance.roll_back(spark, output_copy, CUT)

    assert Records(output_copy).date_in_hand() == CUT
    assert published_id(spark, output_copy) == published.result.run_id
    assert PublishedRun(output_copy).files.date == CUT


def test_the_documented_query_passes_over_withdrawn_and_unpublished_rows(spark, published, output_copy):
    publishing.publish(attempt(spark, output_copy, CUT + dt.timedelta(1)))
    maintenance.roll_back(spark, output_copy, CUT)
    attempt(spark, output_copy, CUT)
    query = (ROOT / "docs/tables.md").read_text().split("```sql")[1].split("```")[0]
    for view, table in (("runs", "runs"), ("recommendations", "metrics")):
        spark.read.format("delta").load(f"{output_copy.output}/{table}").createOrReplaceTempView(view)

    assert {row.run_id for row in spark.sql(query).collect()} == {published.result.run_id}


def test_a_stage_without_a_date_takes_a_pending_prepare_or_else_the_latest_date(spark, output_copy):
    backfill = attempt(spark, output_copy, EARLIER)
    assert Records(output_copy).date_in_hand() == EARLIER

    publishing.publish(backfill)

    assert Records(output_copy).date_in_hand() == CUT
    with pytest.raises(InputError, match="has seen events that a run dated 2025-04-15 must not"):
        publishing.model_at(backfill, str(CUT))


def test_status_mends_a_publication_that_a_kill_left_out_of_the_files(spark, published, output_copy):
    Records(output_copy).remove(RecordKey(published.result.run_id, CUT, "publish"))

    maintenance.list_runs(spark, output_copy)

    assert PublishedRun(output_copy).files.date == CUT


class Killed(BaseException):
    """Passes every handler, as a kill does."""


def kill(*_):
    raise Killed


@pytest.mark.parametrize("action", ["publish", "rollback"])
@pytest.mark.parametrize("committed", [False, True], ids=["before the commit", "after it"])
def test_after_a_kill_commands_never_disagree_with_the_tables(spark, output_copy, monkeypatch, action, committed):
    later, append = attempt(spark, output_copy, CUT + dt.timedelta(1)), publishing.append_records
    if action == "rollback":
        publishing.publish(later)
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "append_records", lambda *rows: kill(committed and append(*rows)))
        with pytest.raises(Killed):
            publishing.publish(later) if action == "publish" else maintenance.roll_back(spark, output_copy, CUT)
    monkeypatch.setattr(mirror, "_LONGEST_COMMIT", dt.timedelta(0))

    with pytest.raises(IntentGCError, match="Run `intentgc status`"):
        mirror.published_files(output_copy, None)
    maintenance.list_runs(spark, output_copy)

    in_tables = published_id(spark, output_copy)
    assert mirror.published_files(output_copy, None)[1]["prepare"].run_id == in_tables
    assert (in_tables == later.id) == (committed == (action == "publish"))


def test_a_run_that_readers_would_not_see_is_not_called_published(spark, published, output_copy):
    slow, quick = (attempt(spark, output_copy, CUT + dt.timedelta(1)) for _ in range(2))
    publishing.publish(quick)
    maintenance.roll_back(spark, output_copy, CUT)

    with pytest.raises(IntentGCError, match="readers do not see this one"):
        publishing.publish(slow)

    assert published_id(spark, output_copy) == published.result.run_id
    assert PublishedRun(output_copy).files.date == CUT


def test_a_frame_keeps_its_rows_when_its_run_is_superseded(spark, published, output_copy):
    lists = intentgc.read("recommendations", output_copy, spark)
    scored = intentgc.score_pairs(spark.sql("SELECT 'u1' AS user_id, 'i1' AS item_id"), output_copy)

    publishing.publish(attempt(spark, output_copy, CUT))

    assert spark.read.format("delta").load(f"{output_copy.output}/recommendations").isEmpty()
    assert lists.count() == 400 * 20
    assert scored.first().score is not None


def test_the_gate_stops_an_input_that_has_shrunk(spark, published, output_copy):
    with pytest.raises(InputError, match=r"shrunk to \d+ events, from 3,\d+ in the run of 2025-04-20.*--force"):
        intentgc.run(load_config(output_copy, ["window=5"]), spark, CUT)

    assert published_id(spark, output_copy) == published.result.run_id
    failed = maintenance.list_runs(spark, output_copy)[0]
    assert (failed.state, failed.error[:20]) == ("failed", "The input has shrunk")


def test_the_gate_stops_embeddings_that_are_not_finite(spark, published, output_copy):
    path = Path(str(PublishedRun(output_copy).files.model().place), "weights.safetensors")
    weights = safetensors.load(path.read_bytes())
    weights["item_net.dense.4.bias"][0] = float("nan")
    safetensors.save_file(weights, path)

    with pytest.raises(IntentGCError, match="200 of 600 embeddings are not finite"):
        intentgc.infer(output_copy, spark, CUT)

    assert published_id(spark, output_copy) == published.result.run_id


def test_the_gate_stops_a_fall_in_quality_unless_forced(published, caplog):
    now = published.run.stages["train"].figures["validation_ndcg@10"]

    def before(ratio):
        trained = published.run.stages["train"].model_copy(update={"figures": {"validation_ndcg@10": now * ratio}})
        return published.run.stages | {"train": trained}

    untrained = {stage: record for stage, record in published.run.stages.items() if stage != "train"}
    check_quality(published.run, [before(1.9), before(3)], force=False)
    with pytest.raises(IntentGCError, match=f"fallen to {now:.4f}, from {now * 2.1:.4f}"):
        check_quality(published.run, [untrained, before(2.1)], force=False)
    collapsed = copy.copy(published.run)
    collapsed.stages = before(1)
    collapsed.stages["train"].figures["final_ndcg@10"] = now / 3
    with pytest.raises(IntentGCError, match="before the last phase"):
        check_quality(collapsed, [], force=False)
    check_quality(published.run, [before(2.1)], force=True)
    assert "because of --force" in caplog.text


def test_two_outputs_cannot_share_a_folder_of_files(spark, published, tmp_path):
    first, second = (load_config(published.config, [f"files={tmp_path}/files"], f"{tmp_path}/{name}") for name in "ab")
    Records(first).claim()

    for action in (lambda: intentgc.run(second, spark), lambda: maintenance.clean(spark, second, keep=1)):
        with pytest.raises(InputError, match=f"belongs to the output {tmp_path}/a"):
            action()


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
