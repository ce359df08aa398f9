"""The command under a container's conditions: no home, a read-only system, cgroup limits, and no network."""

import os
from contextlib import ExitStack
from pathlib import Path

import pytest

from intentgc.config import load_config
from tests.platforms.comparing import assert_like_local_run
from tests.support import BIN, CUT, ROOT, clean_environment, run_command, write_config

pytestmark = pytest.mark.platform
MEMORY = 4 * 2**30
LIMITS = {  # by controller, which is "" in version 2 of cgroups
    "cpu": {"cpu.cfs_period_us": 100_000, "cpu.cfs_quota_us": 100_000},
    "memory": {"memory.limit_in_bytes": MEMORY},
    "": {"cpu.max": "100000 100000", "memory.max": MEMORY},
}
CONTAINER = """
    for group in $GROUPS_TO_JOIN; do echo $$ >$group/cgroup.procs; done
    ip link set lo up
    mount --bind /tmp /tmp
    mount --bind -o ro "$PACKAGE" "$PACKAGE"
    mount -o remount,bind,ro /
    if mkdir "$HOME" || touch "$PACKAGE/written"; then exit 9; fi
    python -c 'from intentgc.utils.machine import *; print("Limits:", usable_cores(), usable_memory())'
    exec "$@"
"""


@pytest.fixture
def cgroups():
    """Groups of one core and 4 GB, below this process's own."""
    lines = (line.split(":", 2) for line in Path("/proc/self/cgroup").read_text().splitlines())
    own = {name: path for _, names, path in lines for name in names.split(",")}
    with ExitStack() as cleanup:
        groups = []
        for controller in ("cpu", "memory") if "memory" in own else ("",):
            groups.append(group := Path(f"/sys/fs/cgroup/{controller}{own[controller]}/intentgc-{os.getpid()}"))
            try:
                group.mkdir()
                cleanup.callback(group.rmdir)
                for name, value in LIMITS[controller].items():
                    (group / name).write_text(str(value))
            except OSError as error:
                pytest.skip(f"needs the right to make a cgroup: {error}")
        yield groups


def test_the_command_with_jars_from_a_folder(spark, published, cgroups, tmp_path):
    config = load_config(published.config, output=str(tmp_path / "output"))
    run_command(BIN / "intentgc", "jars", "--to", tmp_path / "jars")
    environment = clean_environment(
        HOME="/no-home",
        INTENTGC_JARS=str(tmp_path / "jars"),
        PACKAGE=str(ROOT / "intentgc"),
        GROUPS_TO_JOIN=" ".join(map(str, cgroups)),
        PET_LOCAL_ADDR="127.0.0.1",
    )
    # With a process namespace, nothing outlives the command, and so the groups can be removed.
    container = ["unshare", "--mount", "--net", "--pid", "--fork", "--mount-proc", "sh", "-ec", CONTAINER, "sh"]
    job = ["intentgc", "run", "--config", write_config(config, tmp_path), "--date", CUT]

    done = run_command(*container, *job, env=environment, cwd="/")

    assert f"Limits: 1 {MEMORY}" in done.stdout
    assert "Traceback" not in done.stderr
    assert_like_local_run(spark, config, published)
