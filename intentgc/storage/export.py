"""Write a frame to one Parquet or CSV file, a batch at a time."""

import uuid
from collections.abc import Iterator
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv
import pyarrow.parquet as pq
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, MapType, StructType

from intentgc.errors import InputError
from intentgc.spark.compat import arrow_schema, is_local
from intentgc.storage.paths import StoragePath

# What a spreadsheet would run as a formula. A plain negative number is harmless, and may be an id.
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^-\d+(\.\d+)?$"


def check_destination(to: Path) -> None:
    if to.suffix not in (".parquet", ".csv"):
        raise InputError(f"--to must end in .parquet or .csv, not {to.name}.")
    if to.is_dir():
        raise InputError(f"{to} (--to) is a folder.")


def export_frame(frame: DataFrame, to: Path, shared: StoragePath) -> int:
    """Write a frame to the file `to`, and return the number of rows.

    Executors first write Parquet shards. On a cluster they cannot reach the driver's disk, and write under `shared`.
    """
    check_destination(to)
    if to.suffix == ".csv":
        for name in [f.name for f in frame.schema if isinstance(f.dataType, ArrayType | MapType | StructType)]:
            frame = frame.withColumn(name, F.to_json(name))
    scratch = StoragePath.given(to.parent) if is_local(frame.sparkSession) else shared
    schema, shards = arrow_schema(frame), scratch / f".export-{uuid.uuid4().hex}"
    partial, rows = to.with_name(f".{to.name}.partial"), 0
    try:
        to.parent.mkdir(parents=True, exist_ok=True)
        frame.write.parquet(shards.for_spark)
        with (csv.CSVWriter if to.suffix == ".csv" else pq.ParquetWriter)(str(partial), schema) as writer:
            for batch in _batches(shards, schema):
                writer.write_table(without_formulas(batch) if to.suffix == ".csv" else batch)
                rows += len(batch)
        partial.replace(to)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {to} (--to): {error.strerror}.") from None
    finally:
        shards.remove()
        if partial.exists():
            partial.unlink()
    return rows


def without_formulas(table: pa.Table) -> pa.Table:
    """Put an apostrophe before any text that a spreadsheet would run."""

    def escaped(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if not pa.types.is_string(column.type):
            return column
        risky = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER))
        return pc.if_else(risky, pc.binary_join_element_wise("'", column, ""), column)

    return pa.table([escaped(column) for column in table.columns], schema=table.schema)


def _batches(shards: StoragePath, schema: pa.Schema) -> Iterator[pa.Table]:
    system, folder = shards.resolve()
    for name in shards.names():
        with system.open_input_file(f"{folder}/{name}") as file:
            for batch in pq.ParquetFile(file, coerce_int96_timestamp_unit="us").iter_batches(131_072):
                yield pa.Table.from_batches([batch]).cast(schema)
