"""Avro, which needs a jar that the tests' own session lacks."""

import pytest

from tests.support import BIN, ROOT, run_command

pytestmark = pytest.mark.platform
PROGRAM = """
import sys
from intentgc import load_config
from intentgc.sources import read_inputs
from intentgc.spark.session import start_session

spark = start_session({"driver.extraClassPath": sys.argv[1]})
rows = spark.sql("SELECT 7 AS u, array(struct('a' AS id), struct('b' AS id)) AS items, '2024-01-15' AS day")
rows.write.format("avro").partitionBy("day").save("log")
config = load_config({"interactions": {"path": "log", "user": "u", "item": "items.id", "time": "day"}})
print(*sorted(f"{row.user_id} {row.item_id}" for row in read_inputs(spark, config, None).events.collect()), sep=", ")
"""


def test_avro_is_read_once_the_config_names_its_jar(tmp_path):
    [jar] = (ROOT / ".venv/avro-jars").glob("*spark-avro*")

    assert run_command(BIN / "python", "-c", PROGRAM, jar, cwd=tmp_path).stdout.strip() == "7 a, 7 b"
