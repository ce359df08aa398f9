"""The first thing that people try: a few rows, and no catalogue."""

import pytest

import intentgc
from tests.support import QUICK

pytestmark = pytest.mark.slow
EVENTS = "u,i,t\n007,a,2025-01-01\n007,b,2025-01-01\n7,b,2025-01-01\n7,c,2025-01-01\nNA,a,2025-01-01\n,a,2025-01-01\n"


@pytest.mark.parametrize("setting", ["relations=[]", "recipe=paper"])
def test_one_day_of_events_gives_every_user_all_eligible_items(spark, tmp_path, setting):
    (tmp_path / "events.csv").write_text(EVENTS)
    sources = {"interactions": {"path": str(tmp_path / "events.csv"), "user": "u", "item": "i", "time": "t"}}
    config = intentgc.load_config(sources, [*QUICK, setting, "limits.reject_share=0.5"], str(tmp_path / "out [1]"))

    result = intentgc.run(config, spark)

    lists = intentgc.read("recommendations", config, spark).collect()
    assert sorted((row.user_id, row.item_id) for row in lists) == [("007", "c"), ("7", "a"), ("NA", "b"), ("NA", "c")]
    assert intentgc.read("rejects", config, spark).count() == 1
    assert (str(result.date), result.metrics) == ("2025-01-02", {})
    assert "Not scored" in intentgc.report_html(config)
