from pathlib import Path

import pytest

from intentgc.config import load_config
from intentgc.storage.paths import StoragePath
from intentgc.utils.hdfs import http_addresses

HADOOP = {
    "fs.defaultFS": "hdfs://main:8020",
    "dfs.namenode.http-address": "0.0.0.0:50070",
    "dfs.namenode.http-address.pair.a": "one:1",
    "dfs.namenode.http-address.pair.b": "two:2",
}


@pytest.mark.parametrize(
    ("authority", "addresses"),
    [("", ["main:50070"]), ("main:8020", ["main:50070"]), ("other", ["other:9870"]), ("pair", ["one:1", "two:2"])],
)
def test_the_web_addresses_of_hdfs(authority, addresses):
    assert http_addresses(authority, HADOOP) == addresses


def test_the_sources_of_a_config_at_a_uri_are_relative_to_it(write, tmp_path):
    path = write("conf/a b.yaml", "interactions: {path: ../in/events.csv, user: u, item: i, time: t}")

    assert load_config(f"file://{path}").interactions.path == f"file://{tmp_path}/in/events.csv"


@pytest.mark.parametrize(
    ("path", "for_spark", "mounted"),
    [
        ("/data/out", "file:/data/out", "/data/out"),
        ("/Volumes/a/b/c", "/Volumes/a/b/c", "/Volumes/a/b/c"),
        ("dbfs:/Volumes/a/b/c", "dbfs:/Volumes/a/b/c", "/Volumes/a/b/c"),
        ("/dbfs/out", "dbfs:/out", "/dbfs/out"),
    ],
)
def test_spark_and_python_mean_the_same_place(path, for_spark, mounted):
    assert (StoragePath(path).for_spark, StoragePath(path).local_path) == (for_spark, Path(mounted))


def test_a_file_on_a_volume_is_written_elsewhere_and_copied_whole(tmp_path):
    class OnVolume(StoragePath):
        on_plain_disk = False

    with OnVolume(str(tmp_path / "new/model")).writing() as draft:
        draft.write_bytes(b"weights")
        assert not any(tmp_path.iterdir())

    assert {path.name: path.read_bytes() for path in (tmp_path / "new").iterdir()} == {"model": b"weights"}
