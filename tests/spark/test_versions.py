import shlex

import pytest

from intentgc.cli import main
from intentgc.errors import IntentGCError
from intentgc.spark.versions import require_supported
from tests.support import logged


@pytest.fixture
def flags(capsys):
    def flags(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main(["submit-args", "--packages", *map(str, arguments)])
        return shlex.split(capsys.readouterr().out)

    return flags


def overhead(flags, role):
    return next(int(flag.split("=")[1][:-1]) for flag in flags if flag.startswith(f"spark.{role}.memoryOverhead"))


def test_an_old_spark_is_refused_in_one_line_and_a_newer_one_is_warned_of(caplog):
    with pytest.raises(IntentGCError, match=r"^IntentGC needs Spark 3.5 or later, and this is Spark 3.4.1-amzn-2.$"):
        require_supported("3.4.1-amzn-2")
    require_supported("3.5.1-amzn-0")
    assert not logged(caplog)

    require_supported("4.10.0")

    assert "this is Spark 4.10.0" in logged(caplog)


def test_the_jars_follow_the_clusters_spark_and_not_pips(flags, write, tmp_path, monkeypatch):
    write("jars/spark-core_2.12-3.5.1-amzn-0.jar", "")
    monkeypatch.setenv("SPARK_HOME", str(tmp_path))

    assert flags()[1].startswith("io.delta:delta-spark_2.12:3.3.2,")
    assert flags("--spark-version", "4.0")[1].startswith("io.delta:delta-spark_2.13:4.0.1,")


def test_the_python_is_the_clusters(flags):
    on_nodes, shipped = flags("--python", "/opt/python"), flags("--archive", "env.tar.gz", "--cluster-mode")

    assert "spark.pyspark.python=/opt/python" in on_nodes
    assert any(flag.startswith("spark.pyspark.driver.python=") for flag in on_nodes)
    assert {"env.tar.gz#environment", "spark.pyspark.python=./environment/bin/python", "cluster"} < set(shipped)
    assert not any("driver.python" in flag for flag in shipped)


def test_the_memory_overhead_follows_the_job(flags):
    small, large = (flags("--users", 1000, "--items", items, "--events", 1000) for items in (1000, 10**6))
    on_executors = flags("--items", 10**6, "--set", "train.processes=2")

    assert not any("memoryOverhead" in flag for flag in flags())
    assert overhead(large, "executor") > overhead(small, "executor") + 4000
    assert overhead(flags("--items", 10**6, "--executor-cores", 4), "executor") > overhead(large, "executor") + 3000
    assert overhead(on_executors, "driver") < overhead(small, "driver")
    assert overhead(flags("--events", 10**9), "driver") > overhead(small, "driver") + 5000
