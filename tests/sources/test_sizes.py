import pytest

from intentgc.config import load_config
from intentgc.sources.sizes import has_small_sources


@pytest.mark.parametrize(
    ("events", "items", "is_small"),
    [
        ({"path": "logs/a.csv"}, None, True),
        ({"path": "logs/a.csv"}, "logs/deep/b.csv", False),
        ({"path": "logs"}, None, False),
        ({"path": "logs/*.csv"}, None, True),
        ({"path": "l*"}, None, False),
        ({"path": "missing.csv"}, None, False),
        ({"path": "missing/*.csv"}, None, False),
        ({"path": "s3a://bucket/a.csv"}, None, False),
        ({"table": "shop.events"}, None, False),
        ({"sql": "SELECT * FROM shop.events"}, None, False),
    ],
)
def test_sources_are_small_only_if_all_their_files_are_known_and_add_up_to_little(
    write, tmp_path, monkeypatch, events, items, is_small
):
    monkeypatch.chdir(tmp_path)
    for name in ("logs/a.csv", "logs/deep/b.csv"):
        write(name, "x" * 600_000)
    catalogue = {"items": {"path": items, "id": "i"}} if items else {}

    config = load_config({"interactions": events | {"user": "u", "item": "i"}} | catalogue)

    assert has_small_sources(config) == is_small
