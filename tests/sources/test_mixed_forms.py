"""One generated log, written as a folder of files in random forms, gives the same events back."""

import bz2
import datetime as dt
import gzip
import io
import json
import random

import pyarrow as pa
import pytest
from pyarrow import orc

from tests.sources.packing import parquet, zipped, zstd

START = dt.datetime(2024, 1, 1, tzinfo=dt.UTC)
PACKINGS = {"": bytes, ".gz": gzip.compress, ".bz2": bz2.compress, ".zst": zstd, ".zip": lambda b: zipped({"a": b})}
TIMES_AS_TEXT = [
    lambda time: time.isoformat(),
    lambda time: f"{time.timestamp() * 1000:.0f}",
    lambda time: f"{time.timestamp() / 86_400 + 25_569:.7f}",
]


def typed(rng, rows):
    users, items, times = zip(*rows, strict=True)
    user_type = rng.choice([pa.int32(), pa.uint64(), pa.float64(), pa.string()])
    time_type = pa.timestamp(rng.choice(["ms", "us", "ns"]), rng.choice([None, "UTC"]))
    columns = {
        rng.choice(["user", "User"]): pa.array(users).cast(user_type),
        "item": pa.array(items, rng.choice([pa.string(), pa.binary()])),
        "time": pa.array(times, time_type),
        "unused": rng.choice([users, items]),
    }
    return dict(rng.sample(sorted(columns.items(), key=lambda pair: pair[0]), 4))


def by_user(rows, time_as):
    return [
        {"user": user, "item": [row[1] for row in own], "time": [time_as(row[2]) for row in own]}
        for user in sorted({row[0] for row in rows})
        if (own := [row for row in rows if row[0] == user])
    ]


def as_parquet(rng, rows):
    return rng.choice(["", ".parquet"]), parquet(typed(rng, rows), use_deprecated_int96_timestamps=rng.random() < 0.3)


def as_nested_parquet(rng, rows):
    return ".parquet", parquet(pa.Table.from_pylist(by_user(rows, lambda time: time)))


def as_orc(rng, rows):
    out = io.BytesIO()
    orc.write_table(pa.Table.from_pylist([{"user": u, "item": i, "time": t.isoformat()} for u, i, t in rows]), out)
    return rng.choice(["", ".orc"]), out.getvalue()


def as_csv(rng, rows):
    time_as, delimiter = rng.choice(TIMES_AS_TEXT), rng.choice([",", "\t", "::"])
    lines = [("user", "item", "time"), *((str(user), item, time_as(time)) for user, item, time in rows)]
    return packed(rng, "\n".join(map(delimiter.join, lines)))


def as_json(rng, rows):
    time_as, indent = rng.choice(TIMES_AS_TEXT), rng.choice([None, 2])
    objects = rng.choice([by_user(rows, time_as), [{"user": u, "item": i, "time": time_as(t)} for u, i, t in rows]])
    joined = rng.choice(["", "\n"]).join(json.dumps(one, indent=indent) for one in objects)
    return packed(rng, rng.choice([joined, json.dumps(objects, indent=indent)]))


def packed(rng, text):
    ending, pack = rng.choice(list(PACKINGS.items()))
    return ending, pack(text.encode())


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 5))])
def test_any_mix_of_forms_gives_the_same_events(read, write, tmp_path, foreign_session, seed):
    rng, log = random.Random(seed), []
    for number, form in enumerate([as_orc, as_nested_parquet, *[as_parquet, as_csv, as_json] * 3]):
        minutes = rng.sample(range(10**5), 8)
        rows = [(rng.randrange(5), f"é{rng.randrange(9)}", START + dt.timedelta(minutes=n)) for n in minutes]
        ending, content = form(rng, rows)
        write(f"log/{rng.choice(['', '2024/01/', f'day={number}/'])}part-{number}{ending}", content)
        log += [(str(user), item, f"{time:%Y-%m-%d %H:%M}", 1.0) for user, item, time in rows]

    result = read({"path": str(tmp_path / "log")})

    assert result.events() == sorted(log)
    assert result.counts["interactions.read"] == len(log)
