import datetime as dt

import pytest

from intentgc.errors import IntentGCError
from intentgc.runs.mirror import require_finished
from intentgc.runs.records import RecordKey, Records
from intentgc.runs.stages import INFER, TRAIN
from tests.support import CUT

LONG_AGO = dt.datetime(2025, 1, 1, tzinfo=dt.UTC)


def test_a_stage_is_confirmed_only_if_it_is_new_and_infer_only_if_it_is_published(published, output_copy):
    assert require_finished(output_copy, INFER, CUT, LONG_AGO).run_id == published.run.id
    with pytest.raises(IntentGCError, match="no infer for 2025-04-20 that has finished since"):
        require_finished(output_copy, INFER, CUT, dt.datetime.now(dt.UTC))

    Records(output_copy).remove(RecordKey(published.run.id, CUT, "publish"))

    assert require_finished(output_copy, TRAIN, CUT, LONG_AGO).run_id == published.run.id
    with pytest.raises(IntentGCError, match="no published run"):
        require_finished(output_copy, INFER, CUT, LONG_AGO)
