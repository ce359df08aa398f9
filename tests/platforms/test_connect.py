"""The library and the command through Spark Connect, on a client that has no Java."""

import pytest

from intentgc.config import load_config
from tests.platforms.comparing import assert_like_local_run
from tests.platforms.serverless import serverless
from tests.support import BIN, CUT, ROOT, clean_environment, run_command, write_config

pytestmark = pytest.mark.platform
NO_JAVA = {"JAVA_HOME": "/no-java"}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with serverless(tmp_path_factory.mktemp("connect")) as started:
        yield started


@pytest.mark.parametrize("part", [pytest.param("--operations", marks=pytest.mark.slow), "--experiments"])
def test_the_library(spark, published, server, tmp_path, part):
    (url, proxy), config = server, load_config(published.config, output=str(tmp_path / "output"))
    client = [ROOT / "tests/platforms/connect_client.py", url, write_config(config, tmp_path), CUT, part]

    done = run_command(BIN / "python", *client, env=clean_environment(**NO_JAVA))

    assert proxy.refused
    assert "refuses to cache" in done.stderr
    assert "no GraphFrames jar" in done.stderr
    assert_like_local_run(spark, config, published)


def test_the_readers_of_files(server):
    """The tests of sources, again with a Connect session."""
    environment = clean_environment(SPARK_REMOTE=server[0], **NO_JAVA)

    run_command(BIN / "pytest", "-q", "-m", "not slow", "tests/sources", env=environment, cwd=ROOT)


def test_the_command(published, server, tmp_path):
    environment = clean_environment(SPARK_REMOTE=server[0], **NO_JAVA)

    done = run_command(BIN / "intentgc", "check", "--config", write_config(published.config, tmp_path), env=environment)

    assert "item-brand-item" in done.stdout
