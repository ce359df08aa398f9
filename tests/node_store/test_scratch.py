import os
import time
from pathlib import Path

import numpy as np

import intentgc
from intentgc.dataset.views import FULL
from intentgc.node_store.scratch import arrays_folder, delete_arrays


def test_a_run_leaves_no_arrays_on_its_executors(spark, output_copy):
    folders = spark.sparkContext.parallelize([0], 1).map(lambda _: os.environ["SPARK_LOCAL_DIRS"]).first()

    intentgc.evaluate(output_copy, spark)

    assert list(arrays_folder(Path(folders.split(",")[0])).iterdir()) == []


def test_unpacking_deletes_the_arrays_that_a_killed_run_left(published, tmp_path):
    published.store(tmp_path).activity("user", FULL)
    [abandoned] = arrays_folder(tmp_path).iterdir()
    os.utime(abandoned, (time.time() - 7200,) * 2)

    published.store(tmp_path).activity("item", FULL)
    published.store(tmp_path).activity("item", 0)

    assert not abandoned.exists()
    assert len(list(arrays_folder(tmp_path).iterdir())) == 2


def test_deleting_arrays_harms_no_reader(published, tmp_path):
    mapped = published.store(tmp_path).activity("item", FULL).events

    delete_arrays(tmp_path)

    assert mapped.sum() == published.prepared("events").is_first.sum()
    assert np.array_equal(published.store(tmp_path).activity("item", FULL).events, mapped)
