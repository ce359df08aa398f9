"""The quality gate, against a published run."""

import copy
from pathlib import Path

import pytest
from safetensors import torch as safetensors

import intentgc
from intentgc.config import load_config
from intentgc.errors import InputError, IntentGCError
from intentgc.runs import maintenance
from intentgc.runs.gate import check_quality
from intentgc.serving.published import PublishedRun
from tests.runs.outputs import copy_output, published_id
from tests.support import CUT


def test_the_gate_stops_an_input_that_has_shrunk(spark, published, tmp_path):
    config = copy_output(published.config, tmp_path)
    with pytest.raises(InputError, match=r"shrunk to \d+ events, from 3,\d+ in the run of 2025-04-20.*--force"):
        intentgc.run(load_config(config, ["window=5"]), spark, CUT)

    assert published_id(spark, config) == published.result.run_id
    failed = maintenance.list_runs(spark, config)[0]
    assert (failed.state, failed.error[:20]) == ("failed", "The input has shrunk")


def test_the_gate_stops_embeddings_that_are_not_finite(spark, published, tmp_path):
    config = copy_output(published.config, tmp_path)
    path = Path(str(PublishedRun(config).files.model().path), "weights.safetensors")
    weights = safetensors.load(path.read_bytes())
    weights["item_net.dense.4.bias"][0] = float("nan")
    safetensors.save_file(weights, path)

    with pytest.raises(IntentGCError, match="200 of 600 embeddings are not finite"):
        intentgc.infer(config, spark, CUT)

    assert published_id(spark, config) == published.result.run_id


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
