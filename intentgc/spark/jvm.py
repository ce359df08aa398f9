"""The JVM of a session that IntentGC starts on one machine. A small run is mostly Java warming up."""

import hashlib
import logging
import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Literal

from filelock import FileLock, Timeout

from intentgc.errors import IntentGCError
from intentgc.spark.jars import cache_folder

log = logging.getLogger(__name__)

Work = Literal["little", "some", "much"]

_OLDEST_JAVA = 17
# Starting large spares the full collections by which Java would grow its heap and its room for classes.
_COMMON = "-XX:+UseParallelGC -XX:ReservedCodeCacheSize=256m -XX:InitialRAMPercentage=8 -XX:MetaspaceSize=512m"
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")
_AGENT = re.compile(r"-javaagent|-agentlib|-agentpath|FlightRecord")
_QUICK_COMPILER = "-XX:TieredStopAtLevel=1"
# By default, the optimising compiler takes more time than it saves. Keep it for the hottest loops.
_LATE_OPTIMISER = (
    "-XX:Tier4InvocationThreshold=300000 -XX:Tier4MinInvocationThreshold=50000 "
    "-XX:Tier4CompileThreshold=600000 -XX:Tier4BackEdgeThreshold=1500000"
)
# Code that still awaits the optimiser is slowed by counting its branches and calls. Only long work repays that.
_NO_PROFILES = (
    "-XX:+UnlockDiagnosticVMOptions -XX:-C1ProfileBranches -XX:-C1ProfileCalls -XX:-C1ProfileCheckcasts "
    "-XX:-C1ProfileInlinedCalls -XX:TypeProfileLevel=0"
)
_COMPILERS = {"little": _QUICK_COMPILER, "some": f"{_LATE_OPTIMISER} {_NO_PROFILES}", "much": _LATE_OPTIMISER}
_ARCHIVES_KEPT = 2
# Only a session that wrote a Delta table has loaded most of what a run needs.
_SIGN_OF_A_RUN = "org/apache/spark/sql/delta/commands/WriteIntoDelta"


def java_options(work: Work) -> str:
    options = f"{_COMMON} {_COMPILERS[work]}"
    with suppress(OSError):
        if "[madvise]" in _HUGE_PAGES.read_text():
            options += " -XX:+UseTransparentHugePages"
    return options


def has_agent(options: str) -> bool:
    """Whether a profiler or monitor will watch classes load, which can crash Java 17 when they come from an archive."""
    variables = ("JAVA_TOOL_OPTIONS", "JDK_JAVA_OPTIONS", "_JAVA_OPTIONS", "SPARK_SUBMIT_OPTS")
    return any(map(_AGENT.search, [options, *(os.environ.get(name, "") for name in variables)]))


@cache
def require_java() -> tuple[str, str]:
    """The program and its version banner."""
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(str(Path(home, "bin", "java")) if home else "java")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr if java else ""
    found = re.search(r'version "(\d+).*', banner)
    if not (java and found) or int(found[1]) < _OLDEST_JAVA:
        where = f"JAVA_HOME ({home})" if home else "the PATH"
        raise IntentGCError(f"Spark needs Java {_OLDEST_JAVA} or later, and there is none on {where}.")
    return java, found[0]


class ClassArchive:
    """Java's class-data sharing, which spares each later process the loading of 25,000 classes.

    The first run notes what it loads, and the next start builds the archive. Java ignores one that does not fit.
    """

    def __init__(self, jars: Sequence[Path]) -> None:
        from pyspark.find_spark_home import _find_spark_home

        identity = [
            require_java(),
            *((path, path.stat().st_mtime) for path in (Path(_find_spark_home(), "jars"), *jars)),
        ]
        self._folder = cache_folder() / "classes" / hashlib.sha256(repr(identity).encode()).hexdigest()[:16]
        self._archive, self._list, self._path = (self._folder / name for name in ("archive.jsa", "list", "path"))
        self._own_list = self._folder / f"list-{os.getpid()}"

    def options(self) -> list[str]:
        with suppress(OSError, Timeout):  # the cache is full or read-only, or another process is building
            self._folder.mkdir(parents=True, exist_ok=True)
            with FileLock(self._folder / "lock", timeout=0):
                if self._list.exists():
                    self._build()
            if self._archive.exists():
                return [f"-XX:SharedArchiveFile={self._archive}", "-Xlog:disable"]
            if not self._path.exists():
                return [f"-XX:DumpLoadedClassList={self._own_list}"]
        return []

    def note(self, class_path: str) -> None:
        """Call at the end of a session that went well."""
        with suppress(OSError):
            loaded = self._own_list.read_text()
            self._own_list.unlink()
            if _SIGN_OF_A_RUN in loaded.split():
                self._path.write_text(class_path)
                self._list.write_text(loaded.rpartition("\n")[0] + "\n")  # Java may be in the middle of a line

    def _build(self) -> None:
        log.info("Building a class archive, once, so that Spark starts faster")
        partial = self._folder / "partial.jsa"
        options = [f"-XX:SharedClassListFile={self._list}", f"-XX:SharedArchiveFile={partial}"]
        command = [require_java()[0], "-Xshare:dump", "-XX:+UseParallelGC", *options, "-cp", self._path.read_text()]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace", check=False)
        for used in self._folder.glob("list*"):
            used.unlink()
        if done.returncode:
            log.warning("Java built no class archive, so Spark starts at its usual speed: %s", done.stdout[-300:])
            partial.unlink(missing_ok=True)
            return
        partial.rename(self._archive)
        for old in sorted(self._folder.parent.glob("*/archive.jsa"), key=lambda p: p.stat().st_mtime)[:-_ARCHIVES_KEPT]:
            shutil.rmtree(old.parent)
