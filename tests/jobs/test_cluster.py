"""The daily job under spark-submit, on a standalone master and two workers."""

import pytest

from intentgc.config import load_config
from tests.jobs.cluster import submit_command
from tests.platforms.comparing import assert_like_local_run
from tests.support import ROOT, run_command, write_config

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_two_workers_and_two_ranks_match_the_local_run(spark, published, tmp_path):
    config = load_config(published.config, ["train.processes=2"], str(tmp_path / "output"))

    run_command(ROOT / "scripts/cluster", *submit_command(write_config(config, tmp_path)), cwd=tmp_path)

    assert_like_local_run(spark, config, published)


def test_spark_submit_without_the_jars_says_how_to_get_them(published, tmp_path):
    script, config = ROOT / "jobs/prepare.py", write_config(published.config, tmp_path)

    failed = run_command("spark-submit", "--master", "local[1]", script, "--config", config, status=1, cwd=tmp_path)

    assert "flags of `intentgc submit-args`" in failed.stdout + failed.stderr
