"""Find a published run without Spark, from the copy of its `publish` row among the files.

The copy is written just after the commit. So it may lag behind the `runs` table, but never leads it.
If a kill came between the two, `status` and `clean` write it.
"""

import datetime as dt

from intentgc.config import Config
from intentgc.errors import InputError
from intentgc.storage.records import Records, StageRecord


def published_files(config: Config, date: dt.date | None) -> tuple[Records, dict[str, StageRecord]]:
    records = Records(config)
    for key in records.published():
        if date in (None, key.date):
            return records, records.stages_of(key.run_id)
    raise InputError(f"{config.output} has no published run{f' for {date}' if date else ''}.")
