import os
import shutil

import pytest
from hypothesis import HealthCheck, settings

import intentgc
from intentgc.config import load_config
from intentgc.experiments.generated_shop import generate_shop
from intentgc.runs.publishing import open_published
from intentgc.spark.session import start_session
from tests.support import CUT, QUICK, QUICK_JVM, Published

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    session = start_session(
        {
            "master": "local[2]",
            "driver.memory": "3g",
            "driver.extraJavaOptions": QUICK_JVM,
            "sql.shuffle.partitions": 2,
            "sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
    )
    yield session
    session.stop()


@pytest.fixture(scope="session")
def shop(tmp_path_factory):
    """The config file of a small generated shop."""
    return generate_shop(tmp_path_factory.mktemp("shop"), events=4000)


@pytest.fixture(scope="session")
def published(spark, shop, tmp_path_factory):
    """A backtest on the shop, for tests that only read it."""
    config = load_config(shop, [*QUICK, "recommend.similar_users=3"], str(tmp_path_factory.mktemp("published")))
    result = intentgc.run(config, spark, CUT)
    return Published(config, result, open_published(spark, config, None))


@pytest.fixture
def output_copy(published, tmp_path):
    """The config of a copy of that output, for tests that change it."""
    shutil.copytree(published.config.output, tmp_path / "output")
    return load_config(published.config, output=str(tmp_path / "output"))
