import csv
import io
import re

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from pyspark.sql import functions as F

from intentgc.sources.files.delimited import Dialect

cells = st.lists(st.text('ab",;|\t \n\\é中$', max_size=6), min_size=2, max_size=4)
dialects = st.builds(Dialect, st.sampled_from(",;\t|"), st.sampled_from('"\\'))


def written(row, dialect):
    """One row as Python's csv module, or with backslashes as Spark, writes it."""
    if dialect.escape == "\\":
        return dialect.delimiter.join('"' + re.sub(r'["\\]', r"\\\g<0>", cell) + '"' for cell in row)
    text = io.StringIO()
    csv.writer(text, delimiter=dialect.delimiter, lineterminator="\n").writerow(row)
    return text.getvalue()[:-1]


@settings(max_examples=300)
@given(st.lists(cells, max_size=5), dialects)
def test_any_table_survives_writing_and_reading(table, dialect):
    lines = [line for row in table for line in written(row, dialect).split("\n")]
    assert [dialect.split(row) for row in dialect.rows(lines, 10_000)] == table


@settings(max_examples=300)
@given(st.lists(st.text('a", \\', max_size=8), max_size=8), dialects, st.integers(1, 40))
def test_joining_loses_no_line(lines, dialect, longest):
    assert "\n".join(dialect.rows(lines, longest)) == "\n".join(lines)


@pytest.mark.parametrize("dialect", [Dialect(","), Dialect("\t"), Dialect("|", "\\")], ids=repr)
@settings(max_examples=2, phases=[Phase.generate])
@given(st.lists(cells, min_size=40), st.lists(st.text('a",|\t \\', max_size=8), min_size=80, unique=True))
def test_spark_reads_rows_as_the_driver_does(apply, dialect, table, noise):
    rows = [written(row, dialect) for row in table] + noise
    found = apply(lambda c: F.when(~c.value.rlike(dialect.unclosed), dialect.cells(c.value)), rows)
    assert found == [None if re.match(dialect.unclosed, row) else dialect.split(row) for row in rows]


def test_a_delimiter_of_several_characters(apply, draw):
    dialect, rows = Dialect("::"), draw(st.lists(st.text('a": ', max_size=9), min_size=80))
    found = apply(lambda c: F.when(~c.value.rlike(dialect.unclosed), dialect.cells(c.value)), rows)
    assert found == [None if re.match(dialect.unclosed, row) else dialect.split(row) for row in rows]
    assert all(dialect.split(row) == row.split("::") for row in rows if '"' not in row)


def test_an_unclosed_quote_takes_no_other_row_with_it():
    lines = ['1,"12 inch', "2,plain", '3,"two', 'lines"', '4,"never closed', "5,last"]
    assert list(Dialect().rows(lines, 1000)) == [*lines[:2], '3,"two\nlines"', *lines[4:]]


def test_stray_quotes_are_kept():
    assert Dialect().split('12" pan,"Weird Al" live, "a, b"') == ['12" pan', '"Weird Al" live', "a, b"]
