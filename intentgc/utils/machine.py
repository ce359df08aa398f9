"""The cores, memory and cache folder that this process may use. A container has less than its machine."""

import atexit
import ctypes
import gc
import math
import os
import platform
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

_CGROUPS, _OWN_CGROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = [*_cgroup_values("", "cpu.max"), *_cgroup_values("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")]
    return min([cores, *(math.ceil(quota / period) for quota, period in quotas)])


def usable_memory() -> int:
    """In bytes."""
    limits = [*_cgroup_values("", "memory.max"), *_cgroup_values("memory", "memory.limit_in_bytes")]
    return min([os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *(limit for [limit] in limits)])


def return_freed_memory() -> None:
    """Give the system the memory that this process has freed, but that glibc holds on to."""
    gc.collect()
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def _cgroup_values(controller: str, *files: str) -> Iterator[list[int]]:
    """Yield the numbers in some files of this process's cgroup, and of each above it, where they set a limit.

    The controller is "" in version 2 of cgroups.
    """
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError):  # a container sees only its own group, as the root
                    words = " ".join((_CGROUPS / controller / group / name).read_text() for name in files).split()
                    if all(word.isdigit() for word in words):
                        yield [int(word) for word in words]


def cache_folder(name: str) -> Path:
    """Make a folder under ~/.cache/intentgc. Where that cannot be written, make one that lasts for this process."""
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "intentgc", name)
        folder.mkdir(parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    except (OSError, RuntimeError):  # RuntimeError means that the user has no home
        pass
    return _temporary_folder(name)


@cache
def _temporary_folder(name: str) -> Path:
    # A fixed name in a shared folder would let another user plant jars.
    folder = tempfile.mkdtemp(prefix=f"intentgc-{name}-")
    if name != "logs":
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)
