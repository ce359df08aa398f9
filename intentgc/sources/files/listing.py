"""Find and sample files through Hadoop, which reaches whatever Spark's executors reach."""

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass
from typing import Any

from pyspark.sql import SparkSession

from intentgc.errors import InputError
from intentgc.utils.globs import GLOB, unglobbed

_HIDDEN = ("_", ".")


@dataclass(frozen=True)
class File:
    path: str
    size: int
    codec: Any  # Hadoop's decompressor for this file name, or None
    _system: Any
    _handle: Any

    @property
    def name(self) -> str:
        return self.path.removeprefix("file:")

    def head(self, count: int) -> bytes:
        """The first bytes, decompressed."""
        with closing(self._system.open(self._handle)) as raw:
            if self.codec is None:
                return bytes(raw.readNBytes(count))
            with closing(self.codec.createInputStream(raw)) as stream:
                return bytes(stream.readNBytes(count))

    def read(self, offset: int, count: int) -> bytes:
        with closing(self._system.open(self._handle)) as stream:
            stream.seek(offset)
            return bytes(stream.readNBytes(count))


class Listing:
    """What a source's `path` names: a file, a folder or a glob."""

    def __init__(self, spark: SparkSession, path: str, key: str) -> None:
        self._hadoop = spark._jvm.org.apache.hadoop  # type: ignore[union-attr]
        settings = spark._jsparkSession.sessionState().newHadoopConf()
        self._system = self._hadoop.fs.Path(path).getFileSystem(settings)
        self._codecs = self._hadoop.io.compress.CompressionCodecFactory(settings)
        self._found = self._matches(path)
        if not self._found:
            raise InputError(f"{path} does not exist ({key}.path).")
        self.roots: list[str] = [status.getPath().toString() for status in self._found]

    def is_delta(self) -> bool:
        return self._found[0].isDirectory() and self._exists(f"{self.roots[0]}/_delta_log")

    def files(self) -> Iterator[File]:
        """Every file that is neither empty nor hidden, in order of name."""
        return (file for status in self._found for file in self._files_under(status))

    def _exists(self, path: str) -> bool:
        return self._system.exists(self._hadoop.fs.Path(path))

    def _matches(self, path: str) -> list[Any]:
        if self._exists(path):
            return [self._system.getFileStatus(self._hadoop.fs.Path(path))]
        if not GLOB.search(path):
            return []
        # Brackets in the part that exists belong to folder names, not to the pattern.
        folder = path
        while GLOB.search(folder) and not self._exists(folder):
            folder = folder.rpartition("/")[0]
        found = self._system.globStatus(self._hadoop.fs.Path(unglobbed(folder) + path[len(folder) :]))
        return [status for status in found or [] if not status.getPath().getName().startswith(_HIDDEN)]

    def _files_under(self, status: Any) -> Iterator[File]:
        handle = status.getPath()
        if status.isDirectory():
            children = {child.getPath().getName(): child for child in self._system.listStatus(handle)}
            for name in sorted(children):
                if not name.startswith(_HIDDEN):
                    yield from self._files_under(children[name])
        elif handle.getName().startswith(_HIDDEN):
            raise InputError(f'Spark skips files whose names start with "_" or ".". Rename {handle.getName()}.')
        elif size := status.getLen():
            yield File(handle.toString(), size, self._codecs.getCodec(handle), self._system, handle)
