import subprocess
import sys
from typing import get_args

from intentgc.config import KINDS, Kind, load_config
from intentgc.config.kinds import LinkKind


def test_the_config_accepts_exactly_the_kinds_in_the_table():
    assert get_args(Kind) == tuple(KINDS)
    assert all(KINDS[kind].makes_relation for kind in get_args(LinkKind))


def test_every_kind_but_number_makes_a_relation():
    config = load_config(
        {
            "interactions": {"path": "events.csv", "user": "u", "item": "i", "time": "t"},
            "items": {"path": "items.csv", "id": "i", "attributes": {kind: kind for kind in KINDS}},
            "links": {"tag": {"path": "tags.csv", "item": "i", "value": "tag"}},
        }
    )

    assert config.relation_fields("item") == ["tag", "text", "label", "labels", "hierarchy", "vector"]
    assert config.inherited_fields() == ["text", "label", "labels", "hierarchy"]
    assert config.relation_fields("user") == []


def test_shared_values_are_described_by_kind():
    values = ["Home", "Home > Kitchen"]

    assert KINDS["labels"].describe_shared(values) == values
    assert KINDS["hierarchy"].describe_shared(values) == ["Home > Kitchen"]
    assert KINDS["number"].describe_shared(["7"]) == ["similar"]


def test_the_config_loads_without_spark_pandas_or_arrow():
    code = "import sys, intentgc.config; print(*{'pyspark', 'pandas', 'pyarrow'} & set(sys.modules))"

    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
