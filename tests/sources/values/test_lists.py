import json

import pytest
from hypothesis import strategies as st

from intentgc.config.sources import PLACEHOLDERS, Attribute
from intentgc.sources.values.lists import SEPARATOR, pack_values


@pytest.fixture(scope="module")
def values(apply):
    def values(cells, attribute, kind="string"):
        found = apply(lambda cell: pack_values({"c": cell}, Attribute(**attribute), PLACEHOLDERS), cells, kind)
        return [one and one.split(SEPARATOR) for one in found]

    return values


def test_lists_in_a_cell(values):
    cases = {
        "a| b\xa0c |Unknown||n/A": ["a", "b c"],
        '["a", null, "b|c"]': ["a", "b", "c"],
        "['a', \"it's\"]": ["a", "it's"],
        '[["a", "b"], ["c"]]': ["a", "b", "c"],
        '{"Color": "red", "Size": ""}': ["Color: red"],
        "[1, 2]": ["1", "2"],
        "12.0": ["12"],
        "[2] Pack [Blue]": ["[2] Pack [Blue]"],
        "[NEW]": ["[NEW]"],
        "[]": None,
        " ": None,
        None: None,
    }
    assert values(list(cases), {"kind": "labels", "separator": "|"}) == list(cases.values())


def test_a_hierarchy_takes_the_first_of_several_paths(values):
    paths = [[[], ["Books", "Art"], ["Toys"]], [["Books", None, "unknown", "Art"]], []]
    assert values(paths, {"kind": "hierarchy"}, "array<array<string>>") == [["Books", "Art"]] * 2 + [None]


def test_a_label_takes_the_first_of_a_list(values):
    assert values([[7, 8], None], {"kind": "label"}, "array<int>") == [["7"], None]


labels = st.lists(st.text("ab\"'\\,]é中$.", min_size=1, max_size=5), min_size=1, max_size=4)


def test_any_list_survives_any_way_of_writing_it(values, draw):
    lists = draw(st.lists(labels, min_size=40))
    cells = [write(one) for one in lists for write in (json.dumps, repr, "^*".join)]
    assert values(cells, {"kind": "labels", "separator": "^*"}) == [one for one in lists for _ in range(3)]
