"""Read a little of a source's file on the driver: from the disk if it is there, and otherwise through Spark."""

import bz2
import gzip
import zlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from intentgc.errors import InputError
from intentgc.sources.files.encodings import encoding_from_bom
from intentgc.utils.filesystems import local_path
from intentgc.utils.globs import unglobbed

# The endings by which Spark's text reader decompresses a file.
_COMPRESSED = (".gz", ".gzip", ".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zstd")
_OPENERS: dict[str, Callable] = {"": open, ".gz": gzip.open, ".bz2": bz2.open}
_LOADED_WHOLE = 2**24  # bytes
_FIRST_LINES = 64


@dataclass(frozen=True)
class File:
    spark: SparkSession
    path: str
    size: int

    @property
    def name(self) -> str:
        return self.path.removeprefix("file:")

    @property
    def codec(self) -> str:
        """The ending that says how the file is compressed, or "" if it is not."""
        ending = PurePosixPath(self.path).suffix
        return ending if ending in _COMPRESSED else ""

    @property
    def on_disk(self) -> Path | None:
        """The file on this machine. A Connect server's own disk is not there."""
        path = local_path(self.path)
        return path if path and path.is_file() else None

    def head(self, count: int) -> bytes:
        """The first bytes, decompressed. Line ends may differ from the file's."""
        if self.on_disk and self.codec in _OPENERS:
            try:
                with _OPENERS[self.codec](self.on_disk, "rb") as stream:
                    return stream.read(count)
            except (OSError, EOFError, zlib.error) as error:
                raise InputError(f"Cannot read {self.name}: {error}.") from None
        if not self.codec and self.size <= _LOADED_WHOLE:
            return self.read(0, count)
        head = self._first_lines(count, None)
        # In UTF-16, the byte of a carriage return is also half of some letters, and must stay as it is.
        return self._first_lines(count, "\n") if encoding_from_bom(head) else head

    def read(self, offset: int, count: int) -> bytes:
        """Some of the file's own bytes. Unless it is on this machine, an executor loads all of it."""
        if self.on_disk:
            with self.on_disk.open("rb") as stream:
                stream.seek(offset)
                return stream.read(count)
        whole = self.spark.read.format("binaryFile").option("recursiveFileLookup", True).load(unglobbed(self.path))
        return bytes(whole.select(F.col("content").substr(offset + 1, count)).collect()[0][0])

    def _first_lines(self, count: int, line_end: str | None) -> bytes:
        lines = self.spark.read.text(unglobbed(self.path), lineSep=line_end, recursiveFileLookup=True)
        lines, wanted = lines.select(F.col("value").cast("binary").substr(1, count)), _FIRST_LINES
        while True:
            rows = lines.take(wanted)
            head = b"\n".join(row[0] for row in rows)
            if len(head) >= count or len(rows) < wanted:
                return head[:count]
            wanted = 2 * wanted * count // (len(head) + 1)
