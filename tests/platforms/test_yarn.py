"""The daily job on YARN in cluster mode, with its sources, config and output on HDFS."""

import re
import shlex
import shutil
import site
import tarfile
from pathlib import Path
from types import SimpleNamespace

import pyspark
import pytest
from pyarrow import fs

from intentgc.config import load_config
from intentgc.utils.filesystems import resolve
from tests.jobs.cluster import running, wait_until
from tests.platforms.comparing import assert_like_local_run
from tests.support import BIN, CUT, ROOT, clean_environment, conf_flags, run_command

pytestmark = pytest.mark.platform
SPARK_JARS = Path(pyspark.__file__).with_name("jars")
SOURCES = {"interactions": "events", "items": "items", "users": "users", "links.query": "searches"}
SETTINGS = {
    "executor.instances": 2,
    "yarn.jars": f"local:{SPARK_JARS}/*",
    "yarn.maxAppAttempts": 1,
    "executorEnv.GLOO_SOCKET_IFNAME": "lo",
    "ui.enabled": "false",
    "sql.shuffle.partitions": 2,
    "databricks.delta.snapshotPartitions": 1,
}


@pytest.fixture(scope="module")
def hadoop(tmp_path_factory):
    folder = tmp_path_factory.mktemp("hadoop")
    jars = [ROOT / ".venv/minicluster-jars/*", *SPARK_JARS.glob("*slf4j*"), *SPARK_JARS.glob("log4j-*")]
    java = ["java", "--add-opens=java.base/java.lang=ALL-UNNAMED", "-cp", ":".join(map(str, jars))]
    java_home, log = str(Path(shutil.which("java")).resolve().parents[1]), folder / "log"
    with running([*java, ROOT / "tests/platforms/MiniCluster.java"], log, JAVA_HOME=java_home) as process:
        wait_until(lambda: "Ready: " in log.read_text(), process, log)
        uri, web_address = re.search(r"Ready: (\S+) (\S+)", log.read_text()).groups()
        yield SimpleNamespace(
            uri=uri,
            files=resolve(f"webhdfs://{web_address}/")[0],
            environment=clean_environment(HADOOP_CONF_DIR=str(folder / "conf")),
            logs=lambda: "".join(path.read_text() for path in sorted(folder.glob("**/container_*_000001/std*"))),
        )


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """A packed environment with its own copy of IntentGC. To stay small, it takes the libraries from this machine."""
    folder = tmp_path_factory.mktemp("archive")
    run_command(BIN / "python", "-m", "venv", "--copies", "--without-pip", folder / "environment")
    [packages] = (folder / "environment").glob("lib/*/site-packages")
    shutil.copytree(ROOT / "intentgc", packages / "intentgc")
    (packages / "libraries.pth").write_text(site.getsitepackages()[0])
    (folder / "environment/lib64").unlink(missing_ok=True)
    with tarfile.open(folder / "environment.tar.gz", "w:gz") as packed:
        packed.add(folder / "environment", ".")
    return folder / "environment.tar.gz"


def submit(hadoop, archive, *options, status):
    arguments = [
        "submit-args",
        "--cluster-mode",
        "--archive",
        archive,
        "--users",
        400,
        "--items",
        200,
        "--events",
        4000,
    ]
    flags = [*shlex.split(run_command(BIN / "intentgc", *arguments).stdout), *conf_flags(SETTINGS)]
    job = [ROOT / "jobs/daily.py", "--config", f"{hadoop.uri}/shop/config.yaml", "--date", CUT, *options]
    try:
        run_command("spark-submit", "--master", "yarn", *flags, *job, env=hadoop.environment, status=status)
    except AssertionError as error:
        pytest.fail(f"{error}\nThe driver said:\n{hadoop.logs()[-8000:]}")


@pytest.fixture(scope="module", autouse=True)
def uploaded(shop, published, hadoop):
    """The shop on HDFS, with a config whose sources are relative to it."""
    config = published.config.model_dump_json(exclude_unset=True).replace(f"{shop.parent}/", "")
    config = config.replace(published.config.output, "bare path")
    hadoop.files.create_dir("/shop")
    with hadoop.files.open_output_stream("/shop/config.yaml") as file:
        file.write(config.encode())
    for name in SOURCES.values():
        fs.copy_files(f"{shop.parent}/{name}.parquet", f"/shop/{name}.parquet", destination_filesystem=hadoop.files)


def test_cluster_mode_on_hdfs(spark, published, hadoop, archive, tmp_path):
    output = ["--output", f"{hadoop.uri}/shop/daily output"]

    submit(hadoop, archive, *output, "--set", "train.processes=2", status=0)

    for info in hadoop.files.get_file_info(fs.FileSelector("/shop/daily output", recursive=True)):
        if info.is_file:
            (copy := tmp_path / info.path.removeprefix("/shop/")).parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(hadoop.files.open_input_stream(info.path, compression=None).read())
    run = assert_like_local_run(spark, load_config(published.config, output=str(tmp_path / "daily output")), published)
    assert run.config.train.processes == 2
    confirm = ["confirm", "infer", "--config", f"{hadoop.uri}/shop/config.yaml", "--date", CUT, "--since", "2025-01-01"]
    assert run.id in run_command(BIN / "intentgc", *confirm, *output, env=hadoop.environment).stdout


def test_an_output_inside_the_container_is_refused_in_the_log_that_yarn_keeps(hadoop, archive):
    submit(hadoop, archive, status=1)

    assert "bare path (output) would be deleted with the driver's container" in hadoop.logs()
