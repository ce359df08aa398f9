"""Real processes, killed in each stage or run out of disk, while they redo a date that is published."""

import subprocess
from pathlib import Path

import pandas as pd
import pytest

import intentgc
from intentgc.config import load_config
from intentgc.runs import maintenance
from intentgc.runs.records import Records
from intentgc.storage.schema import RESULTS, table_named
from intentgc.storage.tables import Tables
from tests.jobs.cluster import running, wait_until
from tests.support import BIN, CUT, rows_of, run_command, write_config

pytestmark = pytest.mark.slow


@pytest.mark.long
def test_a_kill_in_any_stage_leaves_the_good_run_and_the_next_one_carries_on(spark, published, output_copy, tmp_path):
    config = load_config(output_copy, ["features.min_count=3", "train.checkpoint_seconds=0"])
    command, log = (
        [BIN / "intentgc", "run", "--config", write_config(config, tmp_path), "--date", str(CUT)],
        tmp_path / "log",
    )
    output, good = Path(config.output), {table.name: rows_of(published.run.read(table)) for table in RESULTS}

    def commits(table):
        count = len(list(output.glob(f"{table}/_delta_log/*.json")))
        return lambda: len(list(output.glob(f"{table}/_delta_log/*.json"))) > count

    moments = {
        "prepare": lambda: lambda: "Building features" in log.read_text(),
        "translate": lambda: lambda: "pairs to compare" in log.read_text(),
        "train": lambda: lambda: "epoch 1" in log.read_text(),
        "infer": lambda: commits("recommendations"),
    }
    logs = {}
    for stage, moment in moments.items():
        happened = moment()
        with running(command, log) as job:
            wait_until(happened, job, log)
        logs[stage] = log.read_text()
        assert f"{stage}: started" in logs[stage]
        assert f"{stage}: done" not in logs[stage]
        assert {name: rows_of(intentgc.read(name, config, spark)) for name in good} == good

    assert "prepare: reused" in logs["train"]
    assert "translate: reused" in logs["infer"]
    assert "Resuming training from the checkpoint" in logs["infer"]
    run_command(BIN / "intentgc", "export", "recommendations", *command[2:], "--to", tmp_path / "lists.parquet")
    assert set(pd.read_parquet(tmp_path / "lists.parquet").run_id) == {published.result.run_id}

    result = intentgc.run(config, spark, CUT)

    assert Records(config).stages_of(result.run_id)["train"].status == "reused"
    for table in ("interactions", "neighbors", "recommendations"):
        rows = Tables(spark, config.output).read(table_named(table))
        assert [row.run_id for row in rows.select("run_id").distinct().collect()] == [result.run_id]
    assert [run.state for run in maintenance.list_runs(spark, config)] == [
        "published",
        *["unfinished"] * 4,
        "superseded",
    ]


def test_a_full_disk_leaves_the_good_run(spark, published, output_copy, tmp_path):
    """The output is copied to a small file system, in a mount namespace, and copied out after the failure."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace")
    script = """
        mkdir small && mount -t tmpfs -o size=64m none small && cp -r output small/ || exit 9
        fallocate -l $(( $(df -k --output=avail small | tail -1) - 300 ))k small/filler || exit 9
        intentgc run --config config.yaml --output small/output --date 2025-04-20 --force  # or it is refused at once
        status=$?
        intentgc export recommendations --config config.yaml --output small/output --to lists.parquet
        cp -r small/output after
        exit $status
    """
    write_config(output_copy, tmp_path)

    failed = run_command("unshare", "--mount", "sh", "-c", script, status=1, cwd=tmp_path)

    assert "No space left on device" in failed.stderr
    assert len(pd.read_parquet(tmp_path / "lists.parquet")) == 400 * 20
    after = load_config(output_copy, output=str(tmp_path / "after"))
    for table in RESULTS:
        assert rows_of(intentgc.read(table.name, after, spark)) == rows_of(published.run.read(table))
