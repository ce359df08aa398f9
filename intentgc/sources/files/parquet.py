"""Parquet files, grouped by the types of the columns in use. Spark reads each group with a schema of only those."""

import json
import logging
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from typing import IO

import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import Column

from intentgc.errors import InputError
from intentgc.sources.columns import Part, normalize_name, root_names, typed_part
from intentgc.sources.expressions import quoted
from intentgc.sources.files.file import File, map_files, name_of, open_on_disk
from intentgc.sources.files.listing import Listing
from intentgc.sources.files.parquet_types import converted, read_as, types_of
from intentgc.spark.compat import SPARK_ERRORS, analyzed

log = logging.getLogger(__name__)

_MOST_ON_DRIVER = 200  # footers; more are worth a job
_FOOTERS = "path string, is_empty boolean, names string, types string"


def parquet_groups(listing: Listing, files: list[File], wanted: Collection[str]) -> list[tuple[Part, list[File]]]:
    if not files[0].on_disk and (part := _merged_by_spark(listing, files)):
        return [(part, files)]
    footers = _read_footers(files, root_names(wanted))
    filled = [file for file in files if not footers[file.path]["is_empty"]]
    groups = defaultdict(list)
    for file in filled or files[:1]:  # the types of a file with no rows are often made up
        groups[footers[file.path]["types"]].append(file)
    return [(_read_group(listing, group, footers[group[0].path]), group) for group in groups.values()]


def _merged_by_spark(listing: Listing, files: list[File]) -> Part | None:
    """Leave like files in an object store to Spark, which reads just their footers. `map_files` loads them whole."""
    try:
        rows = analyzed(
            files[0].spark.read.parquet(*listing.patterns(files), mergeSchema=True, recursiveFileLookup=True)
        )
    except SPARK_ERRORS:
        log.info("Spark cannot merge the types of %s, so each file's own are looked up", name_of(files))
        return None
    is_renamed = len(set(map(normalize_name, rows.columns))) < len(rows.columns)
    return None if is_renamed else typed_part(rows, name_of(files), from_files=True)


def _read_footers(files: list[File], used: set[str]) -> dict[str, dict]:
    describe = partial(_describe, used=used)
    if len(files) > _MOST_ON_DRIVER or not files[0].on_disk:
        return {row.path: row.asDict() for row in map_files(files, describe, _FOOTERS).collect()}
    footers = {}
    for file in files:
        with open_on_disk(file.path) as stream:
            footers[file.path] = {name: value for name, [value] in next(describe(file.path, stream)).items()}
    return footers


def _describe(path: str, stream: IO[bytes], used: set[str]) -> Iterator[dict]:
    """Yield one row of _FOOTERS. If no column is known to be `used`, all are."""
    try:
        footer = pq.read_metadata(stream)
        types = types_of(footer)
    except (OSError, pa.ArrowException) as error:
        name = path.removeprefix("file:")
        raise InputError(f"Cannot read {name} as Parquet: {error} Copy or export it again, or move it away.") from None
    chosen = {name: types[name] for name in sorted(types) if not used or normalize_name(name) in used}
    yield {
        "path": [path],
        "is_empty": [footer.num_rows == 0],
        "names": [json.dumps(list(types))],
        "types": [json.dumps(chosen)],
    }


def _read_group(listing: Listing, files: list[File], footer: dict) -> Part:
    names, types = json.loads(footer["names"]), json.loads(footer["types"])
    schema = ", ".join(f"{quoted(name)} {read_as(kind)}" for name, kind in types.items()) or "`no column` string"
    reader = files[0].spark.read.schema(schema).option("recursiveFileLookup", True)
    part = typed_part(reader.parquet(*listing.patterns(files)), name_of(files), from_files=True)

    def column(position: int) -> Column:
        return converted(part.column(part.names.index(names[position])), types[names[position]])

    return replace(part, names=names, column=column)
