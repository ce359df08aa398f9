import shutil

import pytest

import intentgc
from intentgc.config import load_config
from intentgc.errors import InputError
from intentgc.runs import capacity
from intentgc.runs.capacity import shortages
from intentgc.runs.memory import Sizes, disk_mb, memory_overhead_mb
from intentgc.runs.records import Records
from tests.support import CUT

PLAIN = {"interactions": {"user": "user", "item": "item", "time": "time"}}


def test_a_machines_needs_do_not_grow_with_users_beyond_one_shard():
    config, few, many = load_config(PLAIN), Sizes(10**6, 10**5, 10**7), Sizes(10**8, 10**5, 10**9)

    assert memory_overhead_mb(config, few, 4) == memory_overhead_mb(config, many, 4)
    assert disk_mb(config, few)["scratch"] == disk_mb(config, many)["scratch"]
    assert disk_mb(config, few)["output"] < disk_mb(config, many)["output"]


def test_a_model_that_cannot_fit_is_refused_before_training(spark, output_copy):
    config = load_config(output_copy, ["model.width=1000000000", "model.start=random"])

    with pytest.raises(InputError, match=r"Training needs at least .* Lower model\.width, features\.max_item_ids"):
        intentgc.train(config, spark, CUT)

    assert len(list(Records(config).find("train", None))) == 1


@pytest.mark.parametrize(("optimizer", "refused"), [("adam", 0), ("momentum", 1)])
def test_a_table_of_half_the_memory_fits_unless_it_has_momentum(spark, tmp_path, monkeypatch, optimizer, refused):
    monkeypatch.setattr(capacity, "usable_memory", lambda: 2**31)
    config = load_config(PLAIN, [f"train.optimizer={optimizer}"], str(tmp_path / "output"))

    assert len(list(shortages(spark, config, Sizes(1000, 1000, 10_000), 2**21))) == refused


def test_an_index_and_an_output_that_cannot_fit_name_their_settings(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "usable_memory", lambda: 2**31)
    users = shutil.disk_usage(tmp_path).total
    config = load_config(PLAIN, ["recommend.index_memory_mb=2048"], str(tmp_path / "output"))

    [index, disk] = shortages(spark, config, Sizes(users, 10**7, users), None)

    assert "Lower recommend.index_memory_mb." in index
    assert "lower recommend.k" in disk
    assert not list(shortages(spark, config, Sizes(1000, 1000, 10_000), 1000))


def test_rules_that_shrink_the_index_and_the_lists_are_not_refused_for_the_whole(spark, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "usable_memory", lambda: 2**31)
    sizes = Sizes(shutil.disk_usage(tmp_path).free // 1000, 2 * 10**6, 1000)
    config = load_config(PLAIN, ["recommend.k=1000", "recommend.index_memory_mb=2048"], str(tmp_path / "output"))
    rules = ["recommend.allow={path: a.csv, item: item}", "recommend.users={path: b.csv, user: user}"]

    assert len(list(shortages(spark, config, sizes, None))) == 2
    assert not list(shortages(spark, load_config(config, rules), sizes, None))


def test_a_local_sessions_ranks_all_count_towards_the_driver():
    config, sizes = load_config(PLAIN, ["train.processes=4"]), Sizes(10**6, 10**5, 10**7)
    on_driver = load_config(config, ["train.place=driver"])

    assert memory_overhead_mb(config, sizes, 1, is_local=True) == memory_overhead_mb(on_driver, sizes, 1)
    assert memory_overhead_mb(config, sizes, 1) != memory_overhead_mb(on_driver, sizes, 1)


@pytest.mark.parametrize(
    ("master", "given", "megabytes"),
    [
        ("yarn", {}, 1024 + 384),
        ("yarn", {"memory": "10g", "memoryOverheadFactor": "0.5"}, 15 * 1024),
        ("yarn", {"memoryOverhead": "2000", "pyspark.memory": "1g"}, 4048),
        ("k8s://cluster", {"memory": "10g"}, 14 * 1024),
        ("spark://cluster", {}, None),
    ],
)
def test_a_container_has_sparks_default_overhead_unless_one_is_set(master, given, megabytes):
    settings = {"spark.master": master} | {f"spark.executor.{key}": value for key, value in given.items()}

    assert capacity.container_mb(settings.get) == megabytes


def test_named_lists_count_towards_the_size_of_the_output():
    def output(**lists):
        config = load_config({"interactions": {"user": "u", "item": "i"}, "lists": lists})
        return disk_mb(config, Sizes(users=2**20, items=1000, events=0))["output"]

    assert output(home={"kind": "for_you", "k": 10}) - output() == 2 * 10 * 9
