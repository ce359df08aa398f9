import math

from pyspark.sql import functions as F

from intentgc.sources.values.ids import has_lost_digits, id_text


def both(cell):
    return F.struct(id_text(cell), has_lost_digits(cell))


def test_text_ids_stay_as_given(apply):
    ids = ["007", "7", "9223372036854775809", "NA", "null", "1e5", "12D", "用户甲", "a b", "7.0"]
    assert [tuple(row) for row in apply(both, ids)] == [(one, False) for one in ids]


def test_spaces_are_no_part_of_an_id(apply):
    assert apply(id_text, [" 7\xa0\0", " ", None]) == ["7", None, None]


def test_floats_give_whole_ids_until_they_lose_digits(apply):
    found = apply(both, [17850.0, 123456789012.0, 1.5, math.nan, 2.0**53], "double")
    assert [row[0] for row in found[:4]] == ["17850", "123456789012", "1.5", None]
    assert [row[1] for row in found] == [False, False, False, False, True]


def test_a_spreadsheets_rounding_is_noticed(apply):
    assert apply(has_lost_digits, ["1.23457E+18", "1,23457E+18"]) == [True, True]
