import pytest
from hypothesis import HealthCheck, settings

from intentgc.storage.session import start_session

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
            # Tests are short, so the optimising compiler costs more than it returns.
            "driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:ReservedCodeCacheSize=256m",
            "sql.shuffle.partitions": 2,
            "sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
    )
    yield session
    session.stop()
