import json

from hypothesis import given
from hypothesis import strategies as st

from intentgc.sources.files.json_lines import has_second_object, is_deeper_than, literal_as_json, parse_object

texts = st.text("a1-\"'\\[]{} é中\n", max_size=6)
values = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | texts,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(texts, inner, max_size=3),
    max_leaves=6,
)
objects = st.dictionaries(texts, values, max_size=3)


def depth(value):
    if not isinstance(value, list | dict):
        return 0
    return 1 + max(map(depth, value.values() if isinstance(value, dict) else value), default=0)


@given(objects)
def test_any_python_literal_becomes_the_same_json(value):
    assert json.loads(literal_as_json(repr(value), 10**6)) == value


@given(st.text())
def test_any_other_line_is_left_alone(line):
    converted = literal_as_json(line, 10**6)
    assert converted == line or isinstance(json.loads(converted), dict)


def test_code_is_never_run(tmp_path):
    target = tmp_path / "made"
    lines = [f"{{'a': open({str(target)!r}, 'w')}}", "{'a': " + "[" * 10**5, "{'a': " + "1+" * 10**5 + "1}"]
    assert [literal_as_json(line, 10**6) for line in lines] == lines
    assert not target.exists()


def test_numbers_keep_their_spelling(apply, draw):
    rows = draw(st.lists(st.dictionaries(texts, texts | st.integers() | st.floats(0, 1e30), max_size=4), min_size=40))
    expected = [{key: v if isinstance(v, str) else json.dumps(v) for key, v in row.items()} for row in rows]
    assert apply(lambda cell: parse_object(cell.value), list(map(json.dumps, rows))) == expected


def test_depth_counts_brackets_outside_strings(apply, draw):
    rows = draw(st.lists(objects, min_size=30))
    found = apply(lambda cell: is_deeper_than(cell.value, 2), list(map(json.dumps, rows)))
    assert found == [depth(row) > 2 for row in rows]


def test_lines_that_are_not_one_object(apply):
    lines = [
        '{"a": 1',
        '{"a": 1, "b": [1, }',
        "[1]",
        "null",
        '{"a": 1}{"a": 2}',
        '{"a": 1},{"a": 2},',
        '{"a": "}{", "b": [{}, {}]}',
    ]
    found = apply(lambda cell: parse_object(cell.value).isNull() | has_second_object(cell.value), lines)
    assert found == [True] * 6 + [False]
