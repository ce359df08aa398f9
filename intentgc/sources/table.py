"""One source, opened: its rows, and its columns by the names that the config uses."""

from dataclasses import dataclass

from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from intentgc.config.sources import Source
from intentgc.errors import InputError
from intentgc.sources.inputs import Frames


@dataclass(frozen=True)
class Table:
    rows: DataFrame
    place: str

    def column(self, name: str, key: str) -> Column:
        if name not in self.rows.columns:
            raise InputError(
                f'{self.place} has no column "{name}" ({key}). Its columns are: {", ".join(self.rows.columns)}.'
            )
        return F.col("`" + name.replace("`", "``") + "`")

    def condition(self, sql: str | None, key: str) -> Column:
        if sql is None:
            return F.lit(True)
        try:
            self.rows.where(sql)
        except AnalysisException as error:
            raise InputError(f"{key} cannot be applied to {self.place}: {error.getMessage()}") from None
        return F.coalesce(F.expr(sql), F.lit(False))


def open_table(spark: SparkSession, source: Source, key: str, frames: Frames | None = None) -> Table:
    if frames and key in frames:
        return Table(frames[key], f"The {key} DataFrame")
    try:
        if source.table:
            return Table(spark.table(source.table), source.table)
        if not source.path:
            raise InputError(f"{key} needs a path or a table.")
        form = source.format or _format_of(spark, source.path)
        options = {"header": "true", "escape": '"', "multiLine": "true"} if form == "csv" else {}
        rows = spark.read.format("json" if form == "jsonl" else form).options(**options).load(source.path)
        return Table(rows, source.path)
    except AnalysisException as error:
        raise InputError(f"Cannot read {source.path or source.table} ({key}): {error.getMessage()}") from None


def _format_of(spark: SparkSession, path: str) -> str:
    log = spark._jvm.org.apache.hadoop.fs.Path(path, "_delta_log")  # type: ignore[union-attr]
    if log.getFileSystem(spark._jsc.hadoopConfiguration()).exists(log):
        return "delta"
    files = spark.read.format("binaryFile").load(path).inputFiles()
    name = min(files, default="").rpartition("/")[2]
    return "parquet" if ".parquet" in name else "jsonl" if ".json" in name else "csv"
