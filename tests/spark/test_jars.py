import pytest
from graphframes import GraphFrame

from intentgc.errors import IntentGCError
from intentgc.spark.jars import jar_files


def test_delta_replaces_one_slice(spark, tmp_path):
    def write(rows, where):
        frame = spark.createDataFrame(rows, "day string, value int")
        frame.write.format("delta").mode("overwrite").option("replaceWhere", where).save(str(tmp_path))

    write([("a", 1), ("b", 2)], "true")
    write([("b", 3)], "day = 'b'")

    assert sorted(spark.read.format("delta").load(str(tmp_path)).collect()) == [("a", 1), ("b", 3)]


def test_graphframes_gives_degrees_and_components(spark):
    graph = GraphFrame(spark.range(5), spark.createDataFrame([(0, 1), (1, 2), (3, 4)], "src long, dst long"))

    components = dict(graph.connectedComponents(use_local_checkpoints=True).collect())

    assert dict(graph.degrees.collect()) == {0: 1, 1: 2, 2: 1, 3: 1, 4: 1}
    assert components[0] == components[1] == components[2] != components[3] == components[4]


def test_a_folder_of_jars_serves_offline_machines(tmp_path, monkeypatch):
    cached = jar_files()
    for jar in cached:
        (tmp_path / jar.name).symlink_to(jar)
    monkeypatch.setenv("INTENTGC_JARS", str(tmp_path))

    assert jar_files() == [tmp_path / jar.name for jar in cached]


def test_an_incomplete_folder_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setenv("INTENTGC_JARS", str(tmp_path))

    with pytest.raises(IntentGCError, match="has no delta-spark jar"):
        jar_files()
