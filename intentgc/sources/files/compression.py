"""Unpack a file in Python, as a stream. Its first bytes tell how it is compressed."""

import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO, Any

import pyarrow as pa

from intentgc.config.sources import Limits
from intentgc.errors import InputError
from intentgc.sources.limits import too_large

MAGIC_BYTES = 10
_MAGIC = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](?:1AY&SY|\x17rE8P\x90)",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "zip": rb"PK(?:\x03\x04|\x05\x06)",
}
# RuntimeError is zipfile's for a password, or for a method that it lacks.
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile, pa.ArrowException)


def compression_of(head: bytes) -> str | None:
    return next((name for name, magic in _MAGIC.items() if re.match(magic, head)), None)


@contextmanager
def unpacked(file: IO[bytes], name: str, limits: Limits) -> Iterator[IO[bytes]]:
    """Yield a file's content, whether it is compressed or not."""
    compression = compression_of(file.read(MAGIC_BYTES))
    file.seek(0)
    if compression is None:
        yield file
        return
    try:
        content = (
            _only_member(file, name, limits) if compression == "zip" else pa.CompressedInputStream(file, compression)
        )
        yield io.BufferedReader(_Limited(content, name, limits))
    except _DAMAGED as error:
        raise InputError(f"Cannot read {name}: {str(error).rstrip('.')}. Copy or export it again.") from None


def _only_member(file: IO[bytes], name: str, limits: Limits) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    members = [one for one in archive.infolist() if not re.search(r"(?:^|/)(?:\.[^/]|__MACOSX/)|/$", one.filename)]
    if len(members) != 1:
        shown = ", ".join(one.filename for one in members[:5]) or "nothing"
        raise InputError(f"{name} must hold one table, but holds {shown}. Unpack it.")
    if members[0].file_size > limits.unpacked_size:
        raise too_large(name, limits)
    return archive.open(members[0])


class _Limited(io.RawIOBase):
    """A stream that fails once it has given more than `limits.unpacked_size`."""

    def __init__(self, content: IO[bytes], name: str, limits: Limits) -> None:
        self._content, self._name, self._limits, self._given = content, name, limits, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        chunk = self._content.read(len(buffer))
        self._given += len(chunk)
        if self._given > self._limits.unpacked_size:
            raise too_large(self._name, self._limits)
        buffer[: len(chunk)] = chunk
        return len(chunk)
