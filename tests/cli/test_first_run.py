"""A user's first hour, through the real commands, on a machine with a foreign zone and locale."""

import os
import re
import subprocess
import sys

import pandas as pd
import pytest

pytestmark = pytest.mark.slow

IDS = ["007", "7", "9223372036854775809", "NA", "null", "商品甲", "123e4567-e89b-12d3-a456-426614174000", "7.0"]
FOREIGN = {"TZ": "Pacific/Auckland", "JAVA_TOOL_OPTIONS": "-Duser.language=tr -Duser.country=TR"}


@pytest.fixture
def intentgc(tmp_path):
    def intentgc(*arguments, status=0):
        command = [sys.executable, "-c", "from intentgc.cli import main; main()", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=os.environ | FOREIGN, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        assert "Traceback" not in done.stderr
        return re.sub(" +", " ", done.stdout + done.stderr)

    return intentgc


def test_from_files_to_lists_with_the_ids_as_given(intentgc, write, tmp_path):
    events = [
        f"{user};{IDS[(u + n) % len(IDS)]};{u + 3 * n + 10}.01.2024 23:30"
        for u, user in enumerate(IDS)
        for n in range(4)
    ]
    write("orders.csv", "\n".join(["Customer;Product;Date", *events, "7;;15.01.2024"]).encode("utf-16"))
    write("products.csv", "Product,Title\n" + "".join(f"{one},BIG café {n}\n" for n, one in enumerate(IDS)))

    assert "user: Customer # by its name" in intentgc("init", "orders.csv", "products.csv")
    assert "--force" in intentgc("init", "orders.csv", status=2)

    config = ("--config", "intentgc.yaml")
    report = intentgc("check", *config)
    assert re.search(r"local disk of each machine \d+", report)
    assert "interactions 33 32 0 1 2024-01-10 23:30 to 2024-01-26 23:30" in report
    assert "no id for interactions.item 1 7;;15.01.2024" in report
    assert "item-Title-item 24 10 112 0 0 café (8)" in report

    log = intentgc("run", *config, "--set", "train.epochs=1")
    assert "interactions: 33 read, 32 accepted, 0 filtered, 1 rejected" in log
    intentgc("export", "recommendations", *config, "--to", "lists.parquet")
    lists = pd.read_parquet(tmp_path / "lists.parquet")
    assert set(lists.user_id) == set(lists.item_id) == set(IDS)
