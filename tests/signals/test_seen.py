"""`window` limits what is learned, and `recommend.seen_window` what counts as seen."""

from functools import partial

import pandas as pd
import pytest

import intentgc
from intentgc.serving.published import PublishedRun
from tests.signals.logs import DAY, START, noise, run_daily

pytestmark = pytest.mark.slow
DATE, GONE = "2025-03-28", 9999  # a user who has no event in the window
SETTINGS = ["window=40", "recommend.k=100", "recommend.users={path: users.parquet, user: user}"]


@pytest.fixture(scope="module")
def events():
    recent, earlier = noise(events=4000, users=400, items=100), noise(seed=1, events=3000, users=400, items=100)
    gone = pd.DataFrame({"user": GONE, "item": range(95), "time": START + 29 * DAY})
    return pd.concat([recent, pd.concat([earlier, gone]).assign(time=lambda rows: rows.time - 100 * DAY)])


@pytest.fixture(scope="module")
def run_on(spark, events, tmp_path_factory):
    run = partial(run_daily, spark, tmp_path_factory.mktemp("seen"), *SETTINGS, date=DATE)
    first = run(events=events, users=events[["user"]].drop_duplicates())
    return lambda days: run(f"recommend.seen_window={days}", model="latest") if days else first


@pytest.mark.parametrize("days", [None, 10, 110], ids=["no limit", "inside the window", "past the window"])
def test_lists_and_metrics_leave_out_just_the_items_of_the_seen_window(spark, run_on, events, days):
    first = pd.Timestamp(DATE, tz="UTC") - (days or 1000) * DAY
    seen = events[events.time.between(first, DATE, inclusive="left")][["user", "item"]].drop_duplicates()
    later = events[events.time >= DATE][["user", "item"]].drop_duplicates()

    run = run_on(days)

    assert len(run.lists.merge(seen)) == 0
    assert len(run.lists) == 401 * 100 - len(seen)
    assert run.metrics["test", "intentgc", "pairs"] == len(later) - len(later.merge(seen))
    assert intentgc.read("interactions", run.config, spark).count() == events.time.between(START, DATE).sum()
    for user in (7, GONE):
        served = [entry.id for entry in PublishedRun(run.config).recommend(str(user), 100)[0]]
        assert sorted(served) == sorted(run.lists[run.lists.user == user].item_id)
