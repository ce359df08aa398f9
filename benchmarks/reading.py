"""The time to read and check generated events: from a Parquet folder, from Delta, and from very many small files."""

import argparse
import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from common import report, timed

from intentgc.config import load_config
from intentgc.sources import read_inputs
from intentgc.spark.session import start_session


def write_files(folder: Path, events: int, files: int) -> None:
    random, rows = np.random.default_rng(0), events // files
    folder.mkdir()
    for number in range(files):
        seconds = random.integers(1_700_000_000, 1_710_000_000, rows)
        ids = {"user": random.integers(10**5, size=rows), "item": random.integers(10**4, size=rows).astype(str)}
        times = pa.array(seconds * 10**6, pa.timestamp("us", "UTC"))
        pq.write_table(pa.table(ids | {"time": times}), folder / f"{number}.parquet")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=3)
    arguments, spark = parser.parse_args(), start_session()
    with tempfile.TemporaryDirectory() as scratch:
        folder, result = Path(scratch), {}
        write_files(folder / "20 files", arguments.events, 20)
        write_files(folder / "10,000 files", arguments.events // 10, 10_000)
        spark.read.parquet(f"{folder}/20 files").write.format("delta").save(f"{folder}/delta")
        for name, repeats in {"20 files": arguments.repeats + 1, "delta": arguments.repeats, "10,000 files": 1}.items():
            source = {"path": str(folder / name), "user": "user", "item": "item", "time": "time"}
            read = partial(read_inputs, spark, load_config({"interactions": source}), None)
            seconds = [timed(lambda read=read: read().release())[0] for _ in range(repeats)]
            result[name] = round(statistics.median(seconds[-arguments.repeats :]), 1)  # the very first warms Java up
    report({"seconds": result})


if __name__ == "__main__":
    main()
