"""Commits to `runs` that race or are killed, on outputs whose runs wrote one row of metrics each."""

import datetime as dt
from types import SimpleNamespace

import pytest

import intentgc
from intentgc.config import load_config
from intentgc.errors import InputError, IntentGCError
from intentgc.runs import maintenance, mirror, publishing
from intentgc.runs.records import Records
from intentgc.runs.run import Run
from intentgc.storage.schema import METRICS
from tests.runs.outputs import LATER, attempt, copy_output, published_id
from tests.support import CUT


def test_of_two_attempts_at_a_date_the_later_start_wins_whole(spark, shop, tmp_path):
    config = load_config(shop, output=str(tmp_path))
    first, second, third = (attempt(spark, config, CUT) for _ in range(3))

    publishing.publish(second)
    with pytest.raises(IntentGCError, match=f"Run {second.id} started later"):
        publishing.publish(first)

    assert published_id(spark, config) == second.id
    assert {row.run_id for row in second.tables.read(METRICS).collect()} == {second.id, third.id}
    assert maintenance.clean(spark, config, keep=1) == [first.id]
    publishing.publish(third)
    assert [row.run_id for row in third.tables.read(METRICS).collect()] == [third.id]


@pytest.fixture(scope="module")
def two_days(spark, shop, tmp_path_factory):
    """Two published days. `before` has the output as it is before the later is published, and before a rollback."""
    config = load_config(shop, output=str(tmp_path_factory.mktemp("two_days")))
    publishing.publish(attempt(spark, config, CUT))
    later = attempt(spark, config, LATER)
    unpublished = copy_output(config, tmp_path_factory.mktemp("unpublished"))
    publishing.publish(later)
    return SimpleNamespace(later=later, before={"publish": unpublished, "rollback": config})


class Killed(BaseException):
    """Passes every handler, as a kill does."""


def kill(*_):
    raise Killed


@pytest.mark.parametrize("action", ["publish", "rollback"])
@pytest.mark.parametrize("committed", [False, True], ids=["before the commit", "after it"])
def test_after_a_kill_commands_never_disagree_with_the_tables(
    spark, two_days, tmp_path, monkeypatch, action, committed
):
    config = copy_output(two_days.before[action], tmp_path)
    later, append = Run(spark, config, LATER, run_id=two_days.later.id), publishing.append_records
    later.stages = {"prepare": two_days.later.stages["prepare"]}
    with monkeypatch.context() as patch:
        patch.setattr(publishing, "append_records", lambda *rows: kill(committed and append(*rows)))
        with pytest.raises(Killed):
            publishing.publish(later) if action == "publish" else maintenance.roll_back(spark, config, CUT)
    monkeypatch.setattr(mirror, "_LONGEST_COMMIT", dt.timedelta(0))

    with pytest.raises(IntentGCError, match="Run `intentgc status`"):
        mirror.published_files(config, None)
    maintenance.list_runs(spark, config)

    in_tables = published_id(spark, config)
    assert mirror.published_files(config, None)[1]["prepare"].run_id == in_tables
    assert (in_tables == later.id) == (committed == (action == "publish"))


def test_two_outputs_cannot_share_a_folder_of_files(spark, shop, tmp_path):
    first, second = (load_config(shop, [f"files={tmp_path}/files"], f"{tmp_path}/{name}") for name in "ab")
    Records(first).claim()

    for action in (lambda: intentgc.run(second, spark), lambda: maintenance.clean(spark, second, keep=1)):
        with pytest.raises(InputError, match=f"belongs to the output {tmp_path}/a"):
            action()
