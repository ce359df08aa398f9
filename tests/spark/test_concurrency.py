import threading

import pytest
from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException

from intentgc.spark.concurrency import in_background, run_concurrently


def test_actions_run_at_once_in_the_callers_job_group_and_results_keep_their_order(spark):
    meeting, context = threading.Barrier(2, timeout=60), spark.sparkContext

    def counting(rows):
        meeting.wait()
        return spark.range(rows).count(), context.getLocalProperty("spark.jobGroup.id")

    context.setLocalProperty("spark.jobGroup.id", "a cell")
    try:
        results = run_concurrently(spark, lambda: counting(5), lambda: counting(3))
    finally:
        context.setLocalProperty("spark.jobGroup.id", None)

    assert results == [(5, "a cell"), (3, "a cell")]
    assert len(context.getJobTags()) == 0


def test_the_first_error_is_raised_and_the_jobs_of_later_actions_are_cancelled(spark):
    errors = []

    def failing(message):
        raise ValueError(message)

    def endless():
        try:
            spark.range(0, 10**15, 1, 1).where("hash(id) = id").count()
        except (Py4JJavaError, PySparkException) as error:
            errors.append(str(error))

    with pytest.raises(ValueError, match="first"):
        run_concurrently(spark, lambda: failing("first"), endless, lambda: failing("third"))

    assert "cancelled" in errors[0]


def test_a_block_runs_beside_its_background_and_gets_its_error_at_the_end(spark):
    meeting, done = threading.Barrier(2, timeout=60), []

    def failing():
        meeting.wait()
        raise ValueError("in the background")

    with pytest.raises(ValueError, match="in the background"), in_background(spark, failing):
        done.append(meeting.wait() in (0, 1))

    assert done == [True]


def test_each_action_has_its_own_local_properties(spark):
    meeting, context = threading.Barrier(2, timeout=60), spark.sparkContext

    def own_group(name):
        context.setLocalProperty("spark.jobGroup.id", name)
        meeting.wait()
        return context.getLocalProperty("spark.jobGroup.id")

    assert run_concurrently(spark, lambda: own_group("a"), lambda: own_group("b")) == ["a", "b"]
