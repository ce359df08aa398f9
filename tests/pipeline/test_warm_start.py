import pandas as pd
import pytest

import intentgc
from intentgc.runs.publishing import open_published
from tests.support import CUT

pytestmark = pytest.mark.slow


def test_a_warm_day_starts_from_the_earlier_model_and_is_scored_only_on_what_that_has_not_seen(
    spark, published, output_copy
):
    config = intentgc.load_config(output_copy, ["train.warm_start=true", "evaluate.gap=100"])

    result = intentgc.run(config, spark, "2025-04-22")

    run = open_published(spark, config, None)
    trained, events = run.stages["train"], run.load("prepare", "events").toPandas()
    since = events[events.seconds >= trained.counts["warm_since"]]
    assert trained.counts["warm_since"] == pd.Timestamp(CUT, tz="UTC").timestamp()
    assert trained.counts["steps"] < published.run.stages["train"].counts["steps"] / 3
    assert 0 < result.metrics["validation", "intentgc", "pairs"] <= len(since) < events.held_out.sum() / 2
    assert result.metrics["validation", "intentgc", "users"] == trained.figures["validation_users"]
    assert result.metrics["validation", "intentgc", "ndcg@10"] > result.metrics["validation", "popularity", "ndcg@10"]
