"""Find a published run without Spark, from the copy of its `publish` row among the files.

The copy is written just after the commit. So it may lag behind the `runs` table, but never leads it.
"""

import datetime as dt

from intentgc.config import Config
from intentgc.errors import InputError
from intentgc.storage.records import Records, StageRecord


def published_files(config: Config, date: dt.date | None) -> tuple[Records, dict[str, StageRecord]]:
    records = Records(config)
    winners = dict(sorted((key.date, key) for key in records.listed() if key.stage == "publish"))
    for day in sorted(winners, reverse=True):
        if date in (None, day) and records.read(winners[day]).status == "published":
            return records, records.stages_of(winners[day].run_id)
    raise InputError(f"{config.output} has no published run{f' for {date}' if date else ''}.")
