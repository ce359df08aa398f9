"""Find Java, and choose its options for a session that IntentGC starts on one machine."""

import os
import re
import shutil
import subprocess
from contextlib import suppress
from pathlib import Path

from intentgc.errors import IntentGCError

_OLDEST_JAVA = 17
# A large initial heap and class space avoid the full collections by which Java would grow them.
_MEMORY = "-XX:+UseParallelGC -XX:ReservedCodeCacheSize=256m -XX:InitialRAMPercentage=8 -XX:MetaspaceSize=512m"
# In a short run, the optimising compiler takes more time than it saves. These keep it for the hottest loops.
_COMPILER = (
    "-XX:Tier4InvocationThreshold=300000 -XX:Tier4MinInvocationThreshold=50000 "
    "-XX:Tier4CompileThreshold=600000 -XX:Tier4BackEdgeThreshold=1500000"
)
_HUGE_PAGES = Path("/sys/kernel/mm/transparent_hugepage/enabled")


def java_options() -> str:
    """Options that save 9 to 21% of the demo's time, against Java's defaults (benchmarks/fast_paths.py)."""
    options = f"{_MEMORY} {_COMPILER}"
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
