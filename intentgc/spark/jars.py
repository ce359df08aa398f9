"""Find, fetch and cache the jars of Delta Lake and GraphFrames."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

from filelock import FileLock

from intentgc.errors import IntentGCError
from intentgc.spark.versions import installed_version, packages
from intentgc.utils.machine import cache_folder

log = logging.getLogger(__name__)

FOLDER_VARIABLE = "INTENTGC_JARS"
DELTA_SETTINGS = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
# Everything else that the two packages depend on ships with Spark, in newer versions.
_OWN_GROUPS = ("io.delta", "io.graphframes", "io.unitycatalog")
_SHIPPED_WITH_SPARK = (
    "com.fasterxml.jackson.core:*",
    "com.fasterxml.jackson.datatype:*",
    "org.apache.datasketches:*",
    "org.apache.hadoop:*",
    "org.apache.logging.log4j:*",
    "org.apache.parquet:*",
)


def jar_files(spark_version: str | None = None) -> list[Path]:
    """The jars, from the folder named by INTENTGC_JARS or from the cache, which is filled on first use."""
    if folder := os.environ.get(FOLDER_VARIABLE):
        jars = sorted(Path(folder).absolute().glob("*.jar"))
        for needed in ("delta-spark", "delta-storage"):
            if not any(needed in jar.name for jar in jars):
                raise IntentGCError(
                    f"{folder} ({FOLDER_VARIABLE}) has no {needed} jar. "
                    "Fill it with `intentgc jars --to FOLDER` on a machine that is online."
                )
        return jars
    wanted = packages(spark_version or installed_version())
    cache = cache_folder("jars") / "+".join(package.split(":", 1)[1].replace(":", "-") for package in wanted)
    with FileLock(f"{cache}.lock"):
        if not cache.exists():
            _fetch(wanted, cache)
    return sorted(cache.glob("*.jar"))


def package_flags(wanted: list[str]) -> list[str]:
    return ["--packages", ",".join(wanted), "--exclude-packages", ",".join(_SHIPPED_WITH_SPARK)]


def _fetch(wanted: list[str], destination: Path) -> None:
    """Have Spark's own resolver download the packages, so that the user's mirror settings apply."""
    log.info("Fetching the Delta Lake and GraphFrames jars, once")
    with tempfile.TemporaryDirectory(dir=destination.parent) as temporary:
        work = Path(temporary)
        (work / "nothing.py").touch()
        command = [
            *(_spark_submit(), "--master", "local", *package_flags(wanted)),
            *("--conf", f"spark.jars.ivy={work}", str(work / "nothing.py")),
        ]
        environment = os.environ | {"PYSPARK_PYTHON": sys.executable}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise IntentGCError(
                f"Spark could not fetch {' and '.join(wanted)}. Without access to Maven Central, "
                f"set {FOLDER_VARIABLE} to a folder filled by `intentgc jars --to FOLDER`. "
                f"Spark said:\n{done.stderr[-2000:]}"
            )
        (work / "kept").mkdir()
        for jar in (work / "jars").glob("*.jar"):
            if jar.name.startswith(_OWN_GROUPS):
                shutil.move(jar, work / "kept")
        (work / "kept").rename(destination)


def _spark_submit() -> str:
    pyspark = find_spec("pyspark")
    homes = [os.environ.get("SPARK_HOME"), *((pyspark and pyspark.submodule_search_locations) or [])]
    scripts = (Path(home, "bin", "spark-submit") for home in homes if home)
    found = next((str(script) for script in scripts if script.exists()), None) or shutil.which("spark-submit")
    if found is None:
        raise IntentGCError("Fetching the jars needs spark-submit. Set SPARK_HOME, or use `submit-args --packages`.")
    return found
