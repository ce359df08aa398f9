import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from intentgc.config import load_config
from intentgc.config.sources import Attribute
from intentgc.errors import InputError
from intentgc.sources import read_inputs
from intentgc.sources.guessing.draft import Draft, draft_config
from intentgc.sources.guessing.kinds import guess_attribute
from intentgc.sources.guessing.profile import Profile


def lines(header, rows):
    return "\n".join([*filter(None, [header]), *rows])


def test_the_guessed_config_reads_the_files(spark, write, tmp_path):
    orders = [f"{n % 5 or ''};A{n % 7};{n % 20 + 1:02}.01.2024;{'DE' if n % 5 > 2 else 'FR'}" for n in range(40)]
    products = [f"A{n},Mug number {n},{'Acme' if n % 2 else 'Zeta'},${n}.50,x" for n in range(7)]
    searches = [f'{{"customer_no": {n % 3 + 1}, "query": "red mug", "ts": 1704200000}}' for n in range(6)]
    paths = [
        write("products.csv", lines("id,Name: full,brand,price,user", products)),
        write("my data/orders.csv", lines("Customer No;SKU;Order Date;Country", orders)),
        write("searches.jsonl", lines(None, searches)),
    ]
    text = draft_config(spark, paths, tmp_path)
    assert yaml.safe_load(text) == {
        "interactions": {
            "path": "my data/orders.csv",
            **{"user": "Customer No", "item": "SKU", "time": "Order Date", "time_format": "dmy"},
            "where": "`Customer No` is not null",
            "user_attributes": {"Country": "label"},
        },
        "items": {
            "path": "products.csv",
            "id": "id",
            "attributes": {
                **{"Name: full": "text", "brand": "label", "price": "number"},
                "user_": {"kind": "label", "column": "user"},
            },
        },
        "links": {
            "query": {"path": "searches.jsonl", "user": "customer_no", "value": "query", "kind": "text", "time": "ts"}
        },
    }
    inputs = read_inputs(spark, load_config(write("intentgc.yaml", text)), None)
    inputs.release()
    assert [inputs.counts[f"{key}.accepted"] for key in ("interactions", "items", "links.query")] == [32, 7, 6]


def test_a_vector_on_event_rows_is_left_out_with_the_reason(spark, write, tmp_path):
    rows = (f'u{n % 7},i{n % 5},2025-01-{n % 9 + 1:02},"[0.12{n % 5}, 0.2, 0.3, 0.4]"\n' for n in range(40))

    draft = draft_config(spark, [write("events.csv", "user_id,item_id,time,picture\n" + "".join(rows))], tmp_path)

    assert load_config(yaml.safe_load(draft)).attributes("item") == {}
    assert "must be in a file of items" in draft


def test_uncertain_guesses_are_marked(spark, write, tmp_path):
    path = write("log.csv", lines(None, [f"{n % 3},{n % 4},{['pv', 'buy'][n % 2]},0{n}/02/2024" for n in range(1, 9)]))
    text = draft_config(spark, [path], tmp_path)
    assert "columns: [column_1, column_2, column_3, column_4]  # the file seems to have no header" in text
    assert "item: column_2  # by its position only" in text
    assert "# time_format: dmy  # CHOOSE: the dates seen fit dmy and mdy" in text
    assert "# weights: {buy: 1, pv: 1}" in text


@pytest.mark.parametrize(
    ("content", "message"),
    [("sku,price\n", r"No file has events.*\n.*sku, price"), ("a,b\n1,Платье\n".encode("cp1251"), "Set --encoding")],
)
def test_files_that_give_no_config(spark, write, tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        draft_config(spark, [write("file.csv", content)], tmp_path)


@pytest.mark.parametrize(
    ("name", "value", "numbers", "expected"),
    [
        ("weight", "{}.5", 1, Attribute(kind="number")),
        ("blurb", "a fine mug {}", 0, Attribute(kind="text")),
        ("genres", "a|g{}", 0, Attribute(kind="labels", separator="|")),
        ("aisle", "Home > {}", 0, Attribute(kind="hierarchy", separator=">")),
        ("categories", '["Home","{}"]', 0, Attribute(kind="hierarchy")),
        ("colours", '["red","{}"]', 0, Attribute(kind="labels")),
        ("embedding", "[0.1234, -0.5, 1e-3, 0.{}]", 0, Attribute(kind="vector")),
        ("sizes", "[36.5,37,38,39,{}]", 0, Attribute(kind="labels")),
        ("barcode", "400{}", 1, "different on every row"),
        ("photo", "https://example.org/{}", 0, "links or markup"),
        ("currency", "EUR", 0, "always the same"),
    ],
)
def test_kinds(name, value, numbers, expected):
    assert guess_attribute(Profile(name, [value.format(n) for n in range(30)], numbers, 0, [])) == expected


@given(st.text(min_size=1, max_size=30), st.text(), st.text())
def test_any_name_value_and_comment_survive_as_yaml(tmp_path_factory, key, value, note):
    draft = Draft(tmp_path_factory.getbasetemp())
    draft.add(0, key, value, note)
    assert yaml.safe_load(draft.lines[0]) == {key: value}
