import os
import pickle
import shutil

import pytest
import torch
from filelock import FileLock
from hypothesis import HealthCheck, settings

import intentgc
from intentgc.config import load_config
from intentgc.runs.publishing import open_published
from intentgc.spark.session import start_session
from tests.support import CUT, QUICK, Published

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the tests that need a JVM, so that `make test-fast` can leave them out."""
    for item in items:
        if "spark" in item.fixturenames:
            item.add_marker(pytest.mark.spark)


@pytest.fixture(autouse=True)
def same_torch_for_every_test():
    """Random numbers, and the rounding of sums, would otherwise depend on which tests ran before."""
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    warehouse = tmp_path_factory.mktemp("warehouse")
    settings = {"master": "local[2]", "driver.memory": "3g", "sql.warehouse.dir": warehouse}
    session = start_session({} if "SPARK_REMOTE" in os.environ else settings, is_small=True)
    yield session
    session.stop()


@pytest.fixture(scope="session")
def once(tmp_path_factory, worker_id):
    """Call a function with a new folder in just one of the test processes, and give all of them its result."""
    shared = tmp_path_factory.getbasetemp() if worker_id == "master" else tmp_path_factory.getbasetemp().parent

    def once(name, make):
        result = shared / f"{name}.pickle"
        with FileLock(shared / f"{name}.lock"):
            if not result.exists():
                result.write_bytes(pickle.dumps(make(tmp_path_factory.mktemp(name))))
        return pickle.loads(result.read_bytes())

    return once


@pytest.fixture(scope="session")
def shop(once):
    """The config file of a small generated shop."""
    return once("shop", lambda folder: intentgc.generate_shop(folder, events=4000))


@pytest.fixture(scope="session")
def published(spark, shop, once):
    """A backtest on the shop, for tests that only read it."""

    def run(folder):
        config = load_config(shop, [*QUICK, "recommend.similar_users=3"], str(folder))
        return config, intentgc.run(config, spark, CUT)

    config, result = once("published", run)
    return Published(config, result, open_published(spark, config, None))


@pytest.fixture
def output_copy(published, tmp_path):
    """The config of a copy of that output, for tests that change it."""
    shutil.copytree(published.config.output, tmp_path / "output")
    return load_config(published.config, output=str(tmp_path / "output"))


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file under the test's folder, and give its path."""

    def write(name, content):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return str(path)

    return write
