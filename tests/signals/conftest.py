from functools import partial

import pytest

from tests.signals.logs import run_daily


@pytest.fixture
def run_on(spark, tmp_path):
    return partial(run_daily, spark, tmp_path)
