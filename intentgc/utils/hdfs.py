"""Reach HDFS from Python: through Hadoop's native library where it is installed, and otherwise through WebHDFS."""

import getpass
import logging
import os
from functools import cache
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from fsspec.implementations.webhdfs import WebHDFS
from pyarrow import fs

log = logging.getLogger(__name__)

_HTTP_ADDRESS = "dfs.namenode.http-address"
_USUAL_HTTP_PORT = 9870


@cache
def hdfs(scheme: str, authority: str) -> fs.FileSystem:
    if scheme != "hdfs":
        return _web_hdfs([authority], secure=scheme == "swebhdfs")
    try:
        return fs.FileSystem.from_uri(f"hdfs://{authority}/")[0]
    except OSError as error:
        log.info("Arrow cannot reach HDFS through libhdfs (%s), so WebHDFS is used", str(error).partition("\n")[0])
        return _web_hdfs(http_addresses(authority, _hadoop_settings()), secure=False)


def http_addresses(authority: str, settings: dict[str, str]) -> list[str]:
    """List the web addresses of the name nodes behind hdfs://`authority`. With high availability there are several."""
    default = settings.get("fs.defaultFS", "").partition("://")[2].rstrip("/")
    host = (authority or default).partition(":")[0]
    if of_service := [value for key, value in settings.items() if key.startswith(f"{_HTTP_ADDRESS}.{host}.")]:
        return of_service
    # The settings describe the default cluster. Another one's files must not be looked for there.
    port = settings.get(_HTTP_ADDRESS, "").partition(":")[2] if default.partition(":")[0] == host else ""
    return [f"{host}:{port or _USUAL_HTTP_PORT}"]


def _hadoop_settings() -> dict[str, str]:
    """Read Hadoop's XML files. In a YARN container, Spark has shipped the submitter's."""
    folders = [os.environ.get("HADOOP_CONF_DIR", "/etc/hadoop/conf"), "__spark_conf__/__hadoop_conf__"]
    files = (Path(folder, name) for folder in folders for name in ("core-site.xml", "hdfs-site.xml"))
    entries = (entry for file in files if file.exists() for entry in ElementTree.parse(file).iter("property"))
    return {entry.findtext("name", "").strip(): entry.findtext("value", "").strip() for entry in entries}


def _web_hdfs(addresses: list[str], secure: bool) -> fs.FileSystem:
    """Connect to the first name node that answers. One on standby refuses."""
    user, failures = os.environ.get("HADOOP_USER_NAME") or getpass.getuser(), []
    for address in addresses:
        host, _, port = address.partition(":")
        client = WebHDFS(host, int(port or _USUAL_HTTP_PORT), user=user, use_https=secure)
        try:
            client.info("/")
        except (OSError, RuntimeError) as error:
            failures.append(f"{address}: {error}")
        else:
            return fs.PyFileSystem(_WebHdfsHandler(client))
    raise ConnectionError(
        "Python cannot reach HDFS. Set ARROW_LIBHDFS_DIR to the folder of libhdfs.so, which a cluster with Kerberos "
        f"needs, or turn on WebHDFS. It was tried at {'; '.join(failures)[:600]}"
    )


class _WebHdfsHandler(fs.FSSpecHandler):
    """Arrow's adapter, but with times, and without passing over a listing or a rename that fails."""

    def get_file_info(self, paths: list[str]) -> list[fs.FileInfo]:
        return [self._info(path) for path in paths]

    def get_file_info_selector(self, selector: fs.FileSelector) -> list[fs.FileInfo]:
        try:
            found = [_as_info(one["name"], one) for one in self.fs.ls(selector.base_dir, detail=True)]
        except FileNotFoundError:
            if not selector.allow_not_found:
                raise
            return []
        folders = [one.path for one in found if selector.recursive and one.type == fs.FileType.Directory]
        below = (self.get_file_info_selector(fs.FileSelector(folder, True, True)) for folder in folders)
        return found + [one for part in below for one in part]

    def move(self, source: str, destination: str) -> None:
        self.fs.rm(destination)  # HDFS does not rename onto a file, and fsspec would not tell
        self.fs.mv(source, destination)
        if self._info(source).type != fs.FileType.NotFound:
            raise OSError(f"HDFS did not rename {source} to {destination}.")

    def _info(self, path: str) -> fs.FileInfo:
        try:
            return _as_info(path, self.fs.info(path))
        except FileNotFoundError:
            return fs.FileInfo(path, fs.FileType.NotFound)


def _as_info(path: str, status: dict[str, Any]) -> fs.FileInfo:
    kind = fs.FileType.Directory if status["type"] == "directory" else fs.FileType.File
    return fs.FileInfo(path, kind, size=status["size"], mtime_ns=status["modificationTime"] * 10**6)
