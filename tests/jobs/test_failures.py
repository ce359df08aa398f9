"""Real processes, killed in each stage or run out of disk, while they redo a date that is published."""

import os
import signal
import subprocess
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest

import intentgc
from intentgc.config import load_config
from intentgc.storage import upkeep
from intentgc.storage.records import Records
from intentgc.storage.schema import RESULTS, table_named
from intentgc.storage.tables import Tables
from tests.support import BIN, CUT, clean_environment, rows_of, run_command, write_config

pytestmark = pytest.mark.slow


def kill_when(command, happened, log):
    with log.open("w") as file:
        process = subprocess.Popen(command, env=clean_environment(), stderr=file, start_new_session=True)
    deadline = time.monotonic() + 600
    while not happened():
        assert process.poll() is None, log.read_text()
        assert time.monotonic() < deadline
        time.sleep(0.02)
    family = [process.pid, *descendants(process.pid)]
    for pid in family:
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    process.wait()


def descendants(pid):
    children = [int(child) for child in subprocess.run(["pgrep", "-P", str(pid)], capture_output=True).stdout.split()]
    return children + [lower for child in children for lower in descendants(child)]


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
        "prepare": lambda: commits("interactions"),
        "translate": lambda: lambda: "pairs to compare" in log.read_text(),
        "train": lambda: lambda: "epoch 1" in log.read_text(),
        "infer": lambda: commits("recommendations"),
    }
    logs = {}
    for stage, moment in moments.items():
        kill_when(command, moment(), log)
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
    assert [run.state for run in upkeep.list_runs(spark, config)] == ["published", *["unfinished"] * 4, "superseded"]


def test_a_full_disk_leaves_the_good_run(spark, published, output_copy, tmp_path):
    """The output is copied to a small file system, in a mount namespace, and copied out after the failure."""
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("needs a mount namespace")
    script = """
        mkdir small && mount -t tmpfs -o size=64m none small && cp -r output small/ || exit 9
        fallocate -l $(( $(df -k --output=avail small | tail -1) - 300 ))k small/filler || exit 9
        intentgc run --config config.yaml --output small/output --date 2025-04-20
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
