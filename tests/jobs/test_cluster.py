"""The daily job under spark-submit, on a standalone master and two workers."""

import pytest

from intentgc.config import load_config
from intentgc.runs.publishing import open_published
from intentgc.storage.schema import NEIGHBORS, RECOMMENDATIONS
from tests.jobs.cluster import submit_command
from tests.support import ROOT, rows_of, run_command, write_config

pytestmark = pytest.mark.slow


def test_two_workers_and_two_ranks_match_the_local_run(spark, published, tmp_path):
    config = load_config(published.config, ["train.processes=2"], str(tmp_path / "output"))

    run_command(ROOT / "scripts/cluster", *submit_command(write_config(config, tmp_path)), cwd=tmp_path)

    run, key = open_published(spark, config, None), "test:intentgc:ndcg@10"
    assert rows_of(run.read(NEIGHBORS)) == rows_of(published.run.read(NEIGHBORS))
    assert run.read(RECOMMENDATIONS).count() == 400 * 20
    local = published.run.stages["evaluate"].figures
    assert run.stages["evaluate"].figures[key] == pytest.approx(local[key], abs=2 * local[f"{key}_stderr"])


def test_spark_submit_without_the_jars_says_how_to_get_them(published, tmp_path):
    script, config = ROOT / "jobs/prepare.py", write_config(published.config, tmp_path)

    failed = run_command("spark-submit", "--master", "local[1]", script, "--config", config, status=1, cwd=tmp_path)

    assert "flags of `intentgc submit-args`" in failed.stdout + failed.stderr
