"""Find, fetch and cache the jars of Delta Lake and GraphFrames."""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from filelock import FileLock

from intentgc.errors import IntentGCError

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


def packages() -> list[str]:
    """Maven coordinates that match the installed Python packages."""
    spark = ".".join(version("pyspark").split(".")[:2])
    return [
        f"io.delta:delta-spark_{spark}_2.13:{version('delta-spark')}",
        f"io.graphframes:graphframes-spark4_2.13:{version('graphframes-py')}",
    ]


def jar_files() -> list[Path]:
    """The jars, from the folder named by INTENTGC_JARS or from the cache, which is filled on first use."""
    if folder := os.environ.get(FOLDER_VARIABLE):
        jars = sorted(Path(folder).absolute().glob("*.jar"))
        for needed in ("delta-spark", "delta-storage", "graphframes-spark", "graphframes-graphx"):
            if not any(needed in jar.name for jar in jars):
                raise IntentGCError(
                    f"{folder} ({FOLDER_VARIABLE}) has no {needed} jar. "
                    "Fill it with `intentgc jars --to FOLDER` on a machine that is online."
                )
        return jars
    cache = cache_folder() / "jars" / "+".join(p.split(":", 1)[1].replace(":", "-") for p in packages())
    cache.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(f"{cache}.lock"):
        if not cache.exists():
            _fetch(cache)
    return sorted(cache.glob("*.jar"))


def submit_flags(as_packages: bool = False) -> list[str]:
    """Under spark-submit the JVM is up before any code runs, so jars must be named on its command line."""
    flags = ["--jars", ",".join(map(str, jar_files()))] if not as_packages else ["--packages", ",".join(packages())]
    if as_packages:
        flags += ["--exclude-packages", ",".join(_SHIPPED_WITH_SPARK)]
    settings = DELTA_SETTINGS | {"spark.pyspark.python": sys.executable}
    return flags + [part for key, value in settings.items() for part in ("--conf", f"{key}={value}")]


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "intentgc"


def _fetch(destination: Path) -> None:
    """Have Spark's own resolver download the packages, so that the user's mirror settings apply."""
    from pyspark.find_spark_home import _find_spark_home

    log.info("Fetching the Delta Lake and GraphFrames jars, once")
    with tempfile.TemporaryDirectory(dir=destination.parent) as temporary:
        work = Path(temporary)
        (work / "nothing.py").touch()
        command = [
            *(str(Path(_find_spark_home(), "bin", "spark-submit")), "--master", "local"),
            *("--packages", ",".join(packages()), "--exclude-packages", ",".join(_SHIPPED_WITH_SPARK)),
            *("--conf", f"spark.jars.ivy={work}", str(work / "nothing.py")),
        ]
        environment = os.environ | {"PYSPARK_PYTHON": sys.executable}
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise IntentGCError(
                f"Spark could not fetch {' and '.join(packages())}. Without access to Maven Central, "
                f"set {FOLDER_VARIABLE} to a folder filled by `intentgc jars --to FOLDER`. "
                f"Spark said:\n{done.stderr[-2000:]}"
            )
        (work / "kept").mkdir()
        for jar in (work / "jars").glob("*.jar"):
            if jar.name.startswith(_OWN_GROUPS):
                shutil.move(jar, work / "kept")
        (work / "kept").rename(destination)
