import io
import json
import re
from contextlib import suppress
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from intentgc.config.sources import Limits
from intentgc.errors import InputError
from intentgc.sources.files import json_stream
from intentgc.sources.files.json_stream import is_json_stream, split_objects
from tests.sources.files.test_json_lines import objects


def split(text, chunk=2**20, **limits):
    with mock.patch.object(json_stream, "_CHUNK", chunk):
        return list(split_objects(io.StringIO(text), "file", Limits(**limits)))


@settings(max_examples=300)
@given(
    st.lists(objects, max_size=5), st.sampled_from([None, 1]), st.sampled_from(["", "\n", " ", ","]), st.integers(1, 30)
)
def test_objects_come_back_as_written_wherever_the_reads_end(values, indent, between, chunk):
    written = [json.dumps(value, indent=indent) for value in values]
    text = f"[{','.join(written)}]" if between == "," else between.join(written)
    assert split(text, chunk) == written


@settings(max_examples=1000)
@given(st.text('{}[]",:\\ \na1', max_size=30), st.integers(1, 9), st.integers(1, 40))
def test_any_text_is_refused_or_comes_out_whole(text, chunk, longest):
    with suppress(InputError):
        assert re.sub(r"[\s,\[\]]", "", "".join(split(text, chunk, row_length=longest))) == re.sub(
            r"[\s,\[\]]", "", text
        )


@pytest.mark.parametrize("broken", ['{"a": 1', '{"a": "x', '{"a": 1,', '{"a" 1}', "oops\n"])
def test_a_broken_record_costs_only_itself(broken):
    found = split(f'{{"a": 0}}{broken}{{"a": 2}}{{"a": 3}}')
    assert found == ['{"a": 0}', broken.strip(), '{"a": 2}', '{"a": 3}']


def test_each_stray_line_is_a_row_of_its_own():
    assert split('{"a": 0}\n[INFO] sent\nbad\n]\n{"a" 1}\n{"a": 2}') == [
        '{"a": 0}',
        "[INFO] sent",
        "bad\n]",
        '{"a" 1}',
        '{"a": 2}',
    ]


def test_a_very_deep_row_is_refused():
    with pytest.raises(InputError, match=r"limits\.nesting"):
        split('{"a":' * 100_000)


def test_lines_and_tables_are_not_taken_for_a_stream():
    heads = ['{"a": "}{"}\n{"a": [{}, {}]}\n', "[id],[name]\n", "{'a': 1}\n", "{A-1},{B-2}\n"]
    assert not any(map(is_json_stream, heads))


def test_damage_in_a_long_array_is_named_as_such():
    with pytest.raises(InputError, match="not valid JSON at"):
        split('[{"a" 1},' + '{"a": 2},' * 100 + "]", chunk=30, row_length=100)
