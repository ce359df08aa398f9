"""Write rows to one Parquet or CSV file, a batch at a time."""

import json
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as csv
import pyarrow.parquet as pq

from intentgc.errors import InputError

# What a spreadsheet would run as a formula. A plain negative number is harmless, and may be an id.
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^-\d+(\.\d+)?$"


def check_destination(to: Path) -> None:
    if to.suffix not in (".parquet", ".csv"):
        raise InputError(f"--to must end in .parquet or .csv, not {to.name}.")
    if to.is_dir():
        raise InputError(f"{to} (--to) is a folder.")


def write_file(batches: Iterable[pa.Table], schema: pa.Schema, to: Path) -> int:
    """Write the whole file or none of it, and return the number of rows."""
    check_destination(to)
    partial, rows, is_csv = to.with_name(f".{to.name}.partial"), 0, to.suffix == ".csv"
    schema = _as_cells(schema.empty_table()).schema if is_csv else schema
    try:
        to.parent.mkdir(parents=True, exist_ok=True)
        with (csv.CSVWriter if is_csv else pq.ParquetWriter)(str(partial), schema) as writer:
            for batch in batches:
                writer.write_table(without_formulas(_as_cells(batch)) if is_csv else batch)
                rows += len(batch)
        partial.replace(to)
    except (PermissionError, NotADirectoryError, FileExistsError) as error:
        raise InputError(f"Cannot write {to} (--to): {error.strerror}.") from None
    finally:
        if partial.exists():
            partial.unlink()
    return rows


def _as_cells(table: pa.Table) -> pa.Table:
    """Write lists of numbers and maps as JSON, since a CSV cell holds only text."""
    for position, column in enumerate(table.columns):
        if pa.types.is_map(column.type):
            texts = [row if row is None else json.dumps(dict(row), separators=(",", ":")) for row in column.to_pylist()]
            table = table.set_column(position, table.column_names[position], pa.array(texts, pa.string()))
        elif pa.types.is_list(column.type):
            numbers = pc.binary_join(column.cast(pa.list_(pa.string())), ",")
            table = table.set_column(
                position, table.column_names[position], pc.binary_join_element_wise("[", numbers, "]", "")
            )
    return table


def without_formulas(table: pa.Table) -> pa.Table:
    """Put an apostrophe before any text that a spreadsheet would run."""

    def escaped(column: pa.ChunkedArray) -> pa.ChunkedArray:
        if not pa.types.is_string(column.type):
            return column
        risky = pc.and_not(pc.match_substring_regex(column, _FORMULA), pc.match_substring_regex(column, _NUMBER))
        return pc.if_else(risky, pc.binary_join_element_wise("'", column, ""), column)

    return pa.table([escaped(column) for column in table.columns], schema=table.schema)
