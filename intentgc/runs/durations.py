"""How long a stage is expected to take."""

from collections.abc import Mapping
from itertools import islice

from intentgc.errors import InputError
from intentgc.runs.records import Records, StageRecord

# Rough multiples of the time of prepare. Training stops by its own scores, and estimates from its steps.
_AS_PREPARE = {"translate": 0.8, "infer": 0.7, "evaluate": 0.3}
_RECORDS_READ = 5


def expected_seconds(stage: str, records: Records, finished: Mapping[str, StageRecord]) -> float | None:
    """As long as it last took. The first time, it is judged from this run's prepare stage."""
    try:
        for record in islice(records.find(stage, None), _RECORDS_READ):
            if record.status == "done":
                return record.timings[stage]
    except InputError:  # a damaged record of another run must not stop this one
        pass
    prepare = finished["prepare"].timings.get("prepare") if "prepare" in finished else None
    return prepare * _AS_PREPARE[stage] if prepare and stage in _AS_PREPARE else None
