"""The columns that folders such as `day=2024-01-31` stand for."""

from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import Column
from pyspark.sql import functions as F

from intentgc.sources.columns import Part
from intentgc.sources.expressions import literal_pattern
from intentgc.sources.files.file import File
from intentgc.spark.compat import nullif

_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"


def with_folder_columns(part: Part, files: Sequence[File], root: str) -> Part:
    """Add a column of text for each name among the folders under the root. It is null for a file outside them."""
    folders = {folder for file in files for folder in file.path.split("/")[:-1] if "=" in folder}
    names = sorted({folder.partition("=")[0] for folder in folders.difference(root.split("/"))}.difference(part.names))

    def column(position: int) -> Column:
        if position < len(part.names):
            return part.column(position)
        # Escaped twice: as a URI, and before that by the writer of the folder.
        pattern = f"/{literal_pattern(names[position - len(part.names)])}=([^/]*)/"
        value = _url_decode(F.regexp_extract(_url_decode(F.col("file")), pattern, 1))
        return nullif(nullif(F.trim(value), ""), _NO_VALUE)

    return replace(part, names=[*part.names, *names], column=column)


def _url_decode(text: Column) -> Column:
    is_escaped = text.rlike(r"^(?:[^%]|%\p{XDigit}{2})*+\z")
    return F.when(is_escaped, F.url_decode(F.replace(text, F.lit("+"), F.lit("%2B")))).otherwise(text)
