"""Find Java, and choose its options for a session that IntentGC starts on one machine."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from intentgc.errors import IntentGCError
from intentgc.utils.machine import usable_cores

_OLDEST_JAVA = 17
_NEW_MB_OF_A_CORE = 200
# A large initial heap and class space avoid the full collections by which Java would grow them.
_MEMORY = "-XX:+UseParallelGC -XX:ReservedCodeCacheSize=256m -XX:InitialRAMPercentage=4 -XX:MetaspaceSize=512m"
_LANGUAGE = "-Duser.language=en"  # in Turkish, the lower case of I is another letter
# In a short run, the optimising compiler takes more time than it saves. These keep it for the hottest loops.
_COMPILER = (
    "-XX:Tier4InvocationThreshold=300000 -XX:Tier4MinInvocationThreshold=50000 "
    "-XX:Tier4CompileThreshold=600000 -XX:Tier4BackEdgeThreshold=1500000"
)
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def java_options(is_small: bool = False) -> str:
    """On small data, no loop runs long enough to repay the optimising compiler at all."""
    compiler = "-XX:TieredStopAtLevel=1" if is_small else _COMPILER
    # Java would keep growing the space for new objects, and each page of it costs time when it is first used.
    options = f"{_MEMORY} -XX:MaxNewSize={_NEW_MB_OF_A_CORE * usable_cores()}m {compiler} {_LANGUAGE}"
    with suppress(OSError):
        if "[madvise]" in _HUGE_PAGES.read_text():
            options += " -XX:+UseTransparentHugePages"
    return options


def require_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which(str(Path(home, "bin", "java")) if home else "java")
    banner = subprocess.run([java, "-version"], capture_output=True, text=True, check=False).stderr if java else ""
    found = re.search(r'version "(\d+).*', banner)
    if not (java and found) or int(found[1]) < _OLDEST_JAVA:
        where = f"JAVA_HOME ({home})" if home else "the PATH"
        raise IntentGCError(f"Spark needs Java {_OLDEST_JAVA} or later, and there is none on {where}.")
