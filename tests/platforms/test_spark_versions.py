"""The daily job on each supported Spark, with the libraries of tests/platforms/environments."""

import os
import shlex

import pytest

from intentgc.config import load_config
from tests.platforms.comparing import assert_like_local_run
from tests.support import BIN, CUT, ROOT, clean_environment, conf_flags, programs_of, run_command, write_config

pytestmark = pytest.mark.platform
SETTINGS = {
    "driver.host": "127.0.0.1",
    "ui.enabled": "false",
    "sql.shuffle.partitions": 2,
    "databricks.delta.snapshotPartitions": 1,
}


@pytest.fixture(params=[pytest.param("3.5", marks=pytest.mark.slow), "4.0", "4.1", "4.2"])
def version(request):
    return request.param


@pytest.fixture
def command(version, tmp_path):
    """Run a program of the version's environment."""
    programs = BIN if version == "4.2" else programs_of(f"spark-{version}")
    environment = clean_environment(PATH=f"{programs}{os.pathsep}{os.environ['PATH']}")
    return lambda name, *arguments: run_command(programs / name, *arguments, env=environment, cwd=tmp_path)


@pytest.fixture
def config(published, tmp_path):
    return load_config(published.config, output=str(tmp_path / "output"))


def test_in_a_callers_session(spark, published, version, command, config, tmp_path):
    done = command("python", ROOT / "tests/platforms/caller.py", write_config(config, tmp_path), CUT)

    assert f"Ran on Spark {version}." in done.stdout
    assert_like_local_run(spark, config, published)


@pytest.mark.long
def test_under_spark_submit(spark, published, version, command, config, tmp_path):
    flags = [*shlex.split(command("intentgc", "submit-args").stdout), *conf_flags(SETTINGS)]
    job = [ROOT / "jobs/daily.py", "--config", write_config(config, tmp_path), "--date", CUT]

    done = command("spark-submit", "--master", "local[2]", *flags, *job)

    assert f"Running Spark version {version}." in done.stderr
    assert_like_local_run(spark, config, published)
