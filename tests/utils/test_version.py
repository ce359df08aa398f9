import shutil
import sys

from intentgc.utils.version import VERSION
from tests.support import ROOT, run_command


def test_the_version_follows_the_code_and_not_its_place(tmp_path):
    shutil.copytree(ROOT / "intentgc", tmp_path / "intentgc", ignore=shutil.ignore_patterns("__pycache__"))

    def printed():
        return run_command(sys.executable, "-m", "intentgc", "--version", cwd=tmp_path).stdout.strip()

    assert printed() == f"intentgc {VERSION}"
    with (tmp_path / "intentgc/model/losses.py").open("a") as file:
        file.write("# A fix.\n")
    assert printed() != f"intentgc {VERSION}"
