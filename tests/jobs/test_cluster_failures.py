"""What goes wrong on a cluster: workers and ranks die, slots are too few, and no disk is shared."""

import re
import signal
import socket
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest
from pyarrow import fs

from intentgc.config import load_config
from intentgc.runs.publishing import open_published
from intentgc.storage.schema import NEIGHBORS, RESULTS
from tests.jobs.cluster import cluster, running, signal_family, submit_command, wait_until
from tests.support import BIN, ROOT, rows_of, write_config

pytestmark = pytest.mark.cluster

S3 = "127.0.0.1:7190"
S3_ENVIRONMENT = {
    "AWS_ENDPOINT_URL": f"http://{S3}",
    "AWS_ACCESS_KEY_ID": "testing",
    "AWS_SECRET_ACCESS_KEY": "testing",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
}


def finish(command, log, status=0, **environment):
    with running(command, log, **environment) as job:
        assert job.wait(900) == status, log.read_text()[-5000:]
    return log.read_text()


def processes_under(worker, argument):
    found = []
    for process in worker.children(recursive=True):
        with suppress(psutil.Error):
            found += [process] if any(part.endswith(argument) for part in process.cmdline()) else []
    return found


def is_stuck_in_a_task(log):
    said = log.read_text()
    return said.count("Starting task") > said.count("Finished task") and time.time() - log.stat().st_mtime > 10


@pytest.mark.parametrize(("stage", "sign"), [("translate", "pairs to compare"), ("infer", "infer: started")])
def test_a_job_that_loses_a_worker_gives_the_same_tables(spark, published, output_copy, tmp_path, stage, sign):
    """The copy holds the local run's prepare and train. A cap that drops nothing makes translate run again."""
    config = load_config(output_copy, ["translate.max_degree=19999"] if stage == "translate" else [])
    log = tmp_path / "log"
    with cluster() as workers, running(submit_command(write_config(config, tmp_path)), log) as job:
        wait_until(lambda: sign in log.read_text(), job, log)
        # Frozen first, so that the worker is sure to hold a task when it dies.
        signal_family(workers[0], signal.SIGSTOP)
        try:
            wait_until(lambda: is_stuck_in_a_task(log), job, log)
        finally:
            signal_family(workers[0], signal.SIGKILL)
        assert f"{stage}: done" not in log.read_text()

        assert job.wait(900) == 0, log.read_text()[-5000:]

    run = open_published(spark, config, None)
    assert re.search("Lost task|failed because while it was being computed", log.read_text())
    assert run.id != published.run.id
    for table in RESULTS:
        ours, theirs = (pd.DataFrame(rows_of(one.read(table))) for one in (run, published.run))
        pd.testing.assert_frame_equal(ours, theirs, atol=1e-5)


def test_a_killed_rank_fails_the_job_and_the_rerun_resumes(spark, output_copy, tmp_path):
    settings = ["train.processes=2", "train.checkpoint_seconds=0", "train.final_epochs=20"]
    config, log = load_config(output_copy, settings), tmp_path / "log"
    command = submit_command(write_config(config, tmp_path), "train")
    with cluster() as workers:
        with running(command, log) as job:
            wait_until(lambda: any(Path(config.output).glob("files/checkpoints/*.safetensors")), job, log)
            processes_under(workers[1], "train.py")[-1].kill()  # the rank, below its torchrun

            assert job.wait(120) == 1  # the ranks' own timeout is 15 minutes
        assert re.search("Error: (Training failed in rank|A training rank died)", log.read_text())

        rerun = finish(command, log)

    assert "Resuming training from the checkpoint" in rerun
    assert "train: done" in rerun


def test_too_few_slots_are_refused(output_copy, tmp_path):
    config = load_config(output_copy, ["train.processes=3"])

    with cluster():
        said = finish(submit_command(write_config(config, tmp_path), "train"), tmp_path / "log", status=2)

    assert "train.processes is 3, but the cluster can run only 2 tasks at once" in said


def test_sources_and_output_on_an_object_store(shop, published, tmp_path):
    def listens():
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", 7190)) == 0

    sources = {"interactions": "events", "items": "items", "users": "users", "links.query": "searches"}
    settings = [f"{key}.path=s3a://shop/in/{name}.parquet" for key, name in sources.items()]
    config = load_config(published.config, [*settings, "train.processes=2"], "s3a://shop/daily output")
    jars = ROOT / ".venv/s3-jars/*"
    s3a = [f"hadoop.fs.s3a.endpoint=http://{S3}", "hadoop.fs.s3a.path.style.access=true"]
    s3a += [f"driver.extraClassPath={jars}", f"executor.extraClassPath={jars}"]
    server, log = [sys.executable, BIN / "moto_server", "-H", "127.0.0.1", "-p", "7190"], tmp_path / "server.log"
    (driver := tmp_path / "driver").mkdir()

    with running(server, log) as moto, cluster(**S3_ENVIRONMENT):
        wait_until(listens, moto, log)
        login = {"access_key": "testing", "secret_key": "testing", "region": "us-east-1"}
        store = fs.S3FileSystem(endpoint_override=f"http://{S3}", allow_bucket_creation=True, **login)
        store.create_dir("shop")
        for name in sources.values():
            fs.copy_files(str(shop.parent / f"{name}.parquet"), f"shop/in/{name}.parquet", destination_filesystem=store)

        said = finish(submit_command(write_config(config, driver), settings=s3a), driver / "log", **S3_ENVIRONMENT)

        names = [info.path for info in store.get_file_info(fs.FileSelector("shop/daily output", recursive=True))]
        neighbors = pd.read_parquet("shop/daily output/neighbors", filesystem=store, partitioning=None)
        lists = pd.read_parquet("shop/daily output/recommendations", filesystem=store, partitioning=None)

    assert "Published run" in said
    assert sorted(path.name for path in driver.iterdir()) == ["config.yaml", "log"]
    assert all(any(name.endswith(end) for name in names) for end in ("model.json", "index.faiss", "report.html"))
    columns = list(NEIGHBORS.columns)
    assert sorted(neighbors[columns].itertuples(index=False)) == sorted(
        map(tuple, published.run.read(NEIGHBORS).select(columns).collect())
    )
    assert len(lists) == 400 * 20


def test_an_output_that_only_the_driver_sees_is_refused(published, tmp_path):
    """The driver gets a disk of its own, in a mount namespace."""
    (own := tmp_path / "own").mkdir()
    command = submit_command(write_config(load_config(published.config, output=str(own)), tmp_path), "prepare")
    apart = ["unshare", "--mount", "sh", "-c", f'mount -t tmpfs none {own} && exec "$@"', "sh"]

    with cluster():
        said = finish([*apart, *command], tmp_path / "log", status=2)

    assert "Executors do not see what the driver writes" in said
