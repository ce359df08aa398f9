import psutil
import pytest

from intentgc.errors import IntentGCError
from intentgc.spark.jvm import java_options, require_java
from intentgc.spark.local import FOR_SMALL_DATA, query_settings


def test_a_local_session_runs_with_the_options(spark):
    given = psutil.Process(spark.sparkContext._gateway.proc.pid).cmdline()

    assert set(java_options(is_small=True).split()) <= set(given)


def test_only_small_data_goes_without_the_optimising_compiler_and_adaptive_plans(spark):
    small, large = (query_settings(spark, is_small) for is_small in (True, False))

    assert {key: spark.conf.get(key) for key in small} == {key: str(value) for key, value in small.items()}
    assert not FOR_SMALL_DATA.keys() & large.keys()
    assert "TieredStopAtLevel" in java_options(is_small=True)
    assert "TieredStopAtLevel" not in java_options()


def test_a_missing_java_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))

    with pytest.raises(IntentGCError, match="needs Java 17 or later, and there is none on JAVA_HOME"):
        require_java()
