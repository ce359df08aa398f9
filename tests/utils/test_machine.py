import pytest

from intentgc.utils import machine

GROUPS = {
    "version 2, set above": {
        "own": "0::/pod/app\n",
        "pod/cpu.max": "50000 100000",
        "pod/memory.max": "1000000",
        "pod/app/cpu.max": "max 100000",
        "pod/app/memory.max": "max",
    },
    "version 1, seen from inside": {
        "own": "4:memory:/docker/1\n3:cpu,cpuacct:/docker/1\n",
        "cpu/cpu.cfs_quota_us": "100000",
        "cpu/cpu.cfs_period_us": "100000",
        "memory/memory.limit_in_bytes": "1000000",
    },
}


@pytest.mark.parametrize("files", GROUPS.values(), ids=GROUPS)
def test_a_cgroup_limits_cores_and_memory(write, tmp_path, monkeypatch, files):
    for name, text in files.items():
        write(name, text)
    monkeypatch.setattr(machine, "_CGROUPS", tmp_path)
    monkeypatch.setattr(machine, "_OWN_CGROUPS", tmp_path / "own")

    assert (machine.usable_cores(), machine.usable_memory()) == (1, 1_000_000)


def test_without_a_home_the_cache_is_a_private_temporary_folder(write, monkeypatch):
    monkeypatch.setenv("HOME", write("a file", ""))
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)

    folder = machine.cache_folder("things")

    assert folder.stat().st_mode & 0o777 == 0o700
    assert machine.cache_folder("things") == folder
