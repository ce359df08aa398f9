import errno
import importlib.util
import os

import pytest
from numba.core.caching import IndexDataCacheFile

from intentgc.utils.compiled import compiled


def loop_adding(number, folder):
    """As a new process would find it, after an upgrade if the number has changed."""
    path, source = folder / "loop.py", f"def add(value):\n    return value + {number}\n"
    if not path.exists() or path.read_text() != source:
        path.write_text(source)
        os.utime(path, (number, number))
    spec = importlib.util.spec_from_file_location("loop", path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return compiled(module.add)


def test_machine_code_is_kept_for_the_next_process(tmp_path):
    assert loop_adding(1, tmp_path)(0) == 1

    again = loop_adding(1, tmp_path)

    assert (again(0), again.stats.cache_hits.total()) == (1, 1)


def test_a_full_disk_after_an_upgrade_is_an_error_and_never_brings_back_old_code(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert loop_adding(1, tmp_path)(0) == 1
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        with pytest.raises(OSError, match="No space left"):
            loop_adding(100, tmp_path)(0)

    assert loop_adding(100, tmp_path)(0) == 100


def test_a_loop_compiles_where_its_machine_code_cannot_be_kept():
    without_a_file = eval("lambda number: number + 1")

    assert compiled(without_a_file)(1) == 2
