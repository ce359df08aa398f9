import pytest

from intentgc.config import load_config
from intentgc.dataset.views import plan_relations
from intentgc.errors import InputError

MINIMAL = {"interactions": {"path": "events.csv", "user": "u", "item": "i", "time": "t"}}


def test_sources_follow_the_file_and_the_output_follows_the_working_directory(tmp_path, monkeypatch):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf/shop.yaml").write_text(
        "output: runs/shop\n"
        "interactions: {path: events.csv, user: u, item: i, time: t}\n"
        "links: {query: {path: 's3a://bucket/q', user: u, value: q}}\n"
        "recommend: {deny: {path: deny.csv, item: i}}\n"
    )
    monkeypatch.chdir(tmp_path)

    config = load_config("conf/shop.yaml")

    assert config.interactions.path == str(tmp_path / "conf/events.csv")
    assert config.recommend.deny.path == str(tmp_path / "conf/deny.csv")
    assert config.links["query"].path == "s3a://bucket/q"
    assert config.output == str(tmp_path / "runs/shop")
    assert load_config("conf/shop.yaml", output="main.shop").output == "main.shop"
    assert load_config(config) == config


def test_overrides_take_dotted_keys_and_yaml_values():
    config = load_config(MINIMAL, ["relations=[]", "train.epochs=3", "train.epochs=4", "spark.driver.memory=8g"])

    assert (config.relations, config.train.epochs, config.spark) == ([], 4, {"driver.memory": "8g"})


def test_the_paper_recipe_has_the_papers_settings_and_yields_to_the_users():
    config = load_config(MINIMAL, ["recipe=paper", "train.batch_size=100"])

    assert (config.model.layers, config.model.filters, config.model.dense) == (2, 3, (800, 300, 100))
    assert (config.train.loss, config.train.margin, config.train.negatives) == ("triplet", 0.3, 5)
    assert (config.train.optimizer, config.train.learning_rate, config.train.batch_size) == ("momentum", 1e-4, 100)


def test_a_recipe_can_be_switched_on_a_loaded_config():
    assert load_config(load_config(MINIMAL), ["recipe=paper"]).train.loss == "triplet"
    assert load_config(load_config(MINIMAL, ["recipe=paper"]), ["recipe=default"]).train.loss == "softmax"


def test_attributes_give_the_papers_ten_relations():
    attributes = {"word": "text", "brand": "label", "shop": "label", "property": "labels", "price": "number"}
    config = load_config(MINIMAL | {"items": {"path": "i.csv", "id": "i", "attributes": attributes}})

    assert {relation.name for relation in plan_relations(config)} == {
        *(f"user-{via}-user" for via in ("word", "brand", "shop", "item", "property")),
        *(f"item-{via}-item" for via in ("word", "brand", "shop", "user", "property")),
    }


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("train.epoch=3", 'unknown key "train.epoch". Did you mean "epochs"?'),
        ("recomend.k=3", 'Did you mean "recommend"?'),
        ("links.q={path: q, user: u, value: v, kynd: text}", 'Did you mean "kind"?'),
        ("recommend.k=0", "recommend.k: Input should be greater than or equal to 1, not 0"),
        ("items={path: i.csv}", '"items.id" is required'),
        ("relations=[item-brand-item]", "the sources give only: user-item-user, item-user-item"),
        ("recommend.cap={attribute: brand, most: 2}", "recommend.cap needs a label or hierarchy attribute"),
        ("train.epochs", "--set takes key=value"),
        ("relations=[a", "--set relations: the value is not valid YAML"),
    ],
)
def test_a_mistake_is_named(override, message):
    with pytest.raises(InputError) as raised:
        load_config(MINIMAL, [override])

    assert message in str(raised.value)
