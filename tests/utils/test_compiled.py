import errno
import importlib.util
import os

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


def cache_files(folder):
    return {path.name: path.stat().st_mtime_ns for path in folder.rglob("*.nbc")}


def test_machine_code_is_kept_for_the_next_process(tmp_path):
    assert loop_adding(1, tmp_path)(0) == 1
    written = cache_files(tmp_path)

    assert loop_adding(1, tmp_path)(0) == 1
    assert cache_files(tmp_path) == written != {}


def test_workers_that_compile_other_types_share_no_cache_file(tmp_path):
    assert (loop_adding(1, tmp_path)(0), loop_adding(1, tmp_path)(0.5)) == (1, 1.5)

    assert len(list(tmp_path.rglob("*.nbi"))) == 2


def test_a_full_disk_after_an_upgrade_neither_fails_nor_brings_back_old_code(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    assert loop_adding(1, tmp_path)(0) == 1
    with monkeypatch.context() as patch:
        patch.setattr(IndexDataCacheFile, "_save_data", full)
        assert loop_adding(100, tmp_path)(0) == 100

    assert loop_adding(100, tmp_path)(0) == 100


def test_a_loop_compiles_where_its_machine_code_cannot_be_kept():
    without_a_file = eval("lambda number: number + 1")

    assert compiled(without_a_file)(1) == 2
