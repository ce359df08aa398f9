import subprocess
from pathlib import Path
from typing import get_args

import pytest
from pyspark.find_spark_home import _find_spark_home

from intentgc.config import load_config
from intentgc.spark.jvm import ClassArchive, Work, has_agent, java_options, require_java
from intentgc.spark.session import expected_work
from tests.support import run_command

DELTA_WRITE = "org/apache/spark/sql/delta/commands/WriteIntoDelta"


@pytest.fixture
def archive(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "a cache"))
    return ClassArchive([])


def end_session(archive, loaded, class_path):
    Path(archive.options()[0].removeprefix("-XX:DumpLoadedClassList=")).write_text(loaded)
    archive.note(class_path)


@pytest.mark.parametrize("line", ["{name}\n", "{name} id: {number}\n"], ids=["Java 17", "Java 21"])
def test_the_start_after_a_whole_run_builds_an_archive_that_java_accepts(archive, line):
    jar = next(Path(_find_spark_home(), "jars").glob("scala-library*"))
    names = ["java/lang/Object", "scala/Option", DELTA_WRITE]
    lines = [line.format(name=name, number=number) for number, name in enumerate(names)]

    end_session(archive, lines[0], str(jar))
    assert "DumpLoadedClassList" in archive.options()[0]
    end_session(archive, "".join(lines) + "half/a/li", str(jar))

    assert "SharedArchiveFile" in archive.options()[0]
    run_command("java", "-Xshare:on", *archive.options(), "-cp", jar, "-version")


def test_an_archive_that_cannot_be_built_is_not_tried_again(archive, tmp_path, caplog):
    end_session(archive, f"@no such line\n{DELTA_WRITE}\n", str(tmp_path))

    assert archive.options() == archive.options() == []
    assert caplog.text.count("built no class archive") == 1


def test_an_agent_is_noticed_in_the_options_and_in_the_environment(monkeypatch):
    assert has_agent("-Dx=1 -XX:StartFlightRecording=filename=a.jfr")
    assert not has_agent("-Dx=1")
    monkeypatch.setenv("JAVA_TOOL_OPTIONS", "-javaagent:monitor.jar")
    assert has_agent("-Dx=1")


def test_only_local_files_have_a_size_that_shows_less_work(shop, tmp_path):
    def work_with(path):
        return expected_work(load_config(shop, [f"interactions.path={path}"]))

    for megabytes in (1, 32):
        (tmp_path / f"{megabytes}.csv").write_bytes(bytes(megabytes * 2**20))

    assert expected_work(load_config(shop)) == "little"
    assert work_with(tmp_path / "1.csv") == "some"
    assert {work_with(path) for path in (tmp_path / "32.csv", tmp_path, "s3a://bucket/events.csv")} == {"much"}


@pytest.mark.parametrize("work", get_args(Work))
def test_java_takes_the_options_for_any_work(work):
    done = subprocess.run([require_java()[0], *java_options(work).split(), "-version"], capture_output=True, text=True)

    assert done.returncode == 0, done.stderr
