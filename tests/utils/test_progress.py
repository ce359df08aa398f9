import logging
import time

from intentgc.utils import progress
from intentgc.utils.progress import Status, report, ticking
from tests.support import logged


def test_a_long_block_logs_its_time_left_and_its_running_work(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_REPORTS", 0.01)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.05)
    caplog.set_level(logging.INFO, "intentgc")

    with ticking("train", expected_seconds=600):
        report(Status("epochs", 10, 100, "steps", 2.0, False))
        deadline = time.monotonic() + 20
        while "epochs" not in logged(caplog) and time.monotonic() < deadline:
            time.sleep(0.01)
    first = logged(caplog)
    caplog.clear()
    with ticking("infer", expected_seconds=None):
        while not logged(caplog) and time.monotonic() < deadline:
            time.sleep(0.01)

    assert "epochs: 10 of 100 steps, 2.0 a second, at most 0:45 left" in first
    assert " so far, about " in first
    assert caplog.messages[0].startswith("infer: 0:")
    assert caplog.messages[0].endswith(" so far")


def test_a_stage_that_is_late_promises_no_time():
    assert str(Status("infer", 70, 200, "seconds", 1.0, False)) == "infer: 1:10 so far, about 2:10 left"
    assert str(Status("infer", 201, 200, "seconds", 1.0, False)) == "infer: 3:21 so far"


def test_the_steps_of_training_show_beside_the_clock_of_its_stage(monkeypatch, caplog):
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_REPORTS", 0.01)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0.05)
    caplog.set_level(logging.INFO, "intentgc")

    with ticking("train", expected_seconds=None):
        report(Status("train", 10, 100, "steps", 0.0, False))
        caplog.clear()
        deadline = time.monotonic() + 20
        while len(caplog.messages) < 2 and time.monotonic() < deadline:
            time.sleep(0.01)

    assert " so far" in caplog.messages[1]
    assert "train: 10 of 100 steps" in caplog.messages[1]
