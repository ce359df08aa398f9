import pytest

from intentgc.evaluation.pairs import unknown_before


@pytest.mark.parametrize(("exclude_seen", "seconds"), [(True, [11, 12]), (False, [11, 12, 13])])
def test_a_pair_that_is_new_since_a_warm_start_keeps_all_its_events(spark, exclude_seen, seconds):
    rows = [(0, 1, 11, True), (0, 1, 12, False), (0, 2, 9, True), (0, 2, 13, False)]
    events = spark.createDataFrame(rows, "user int, item int, seconds int, is_first boolean")

    assert sorted(row.seconds for row in unknown_before(events, 10, exclude_seen).collect()) == seconds
