from hypothesis import given
from hypothesis import strategies as st

from intentgc.config.sources import Limits, Source
from intentgc.sources.files.layout import sample_table

titles = st.lists(st.sampled_from(["Sales report", "# Exported: today, 10:00", "item", "```csv"]), max_size=3)
rows = st.lists(st.lists(st.text("12x.", min_size=1, max_size=4), min_size=3, max_size=3), min_size=4)


@given(titles, st.sampled_from(",;\t|"), st.permutations(["user", "item", "time"]), rows, st.booleans())
def test_the_header_is_found_under_any_title(above, delimiter, header, data, is_told):
    lines = [*above, *[delimiter.join(row) for row in (header, *data)]]
    sample = sample_table(lines, Source(), header if is_told else [], Limits())
    assert (sample.layout.dialect.delimiter, sample.names) == (delimiter, tuple(header))
    assert sample.skipped == tuple(lines[: len(above) + 1])


def test_decimal_commas_do_not_pass_for_delimiters():
    sample = sample_table(["1;2,5;3,5", "2;1,5;4,5"], Source(columns=["id", "a", "b"]), ["id"], Limits())
    assert sample.layout.dialect.delimiter == ";"
