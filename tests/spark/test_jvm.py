import psutil
import pytest

from intentgc.errors import IntentGCError
from intentgc.spark.jvm import java_options, require_java


def test_a_local_session_runs_with_the_options(spark):
    given = psutil.Process(spark.sparkContext._gateway.proc.pid).cmdline()

    assert set(java_options().split()) <= set(given)


def test_a_missing_java_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("JAVA_HOME", str(tmp_path))

    with pytest.raises(IntentGCError, match="needs Java 17 or later, and there is none on JAVA_HOME"):
        require_java()
