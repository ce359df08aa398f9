import math

from hypothesis import strategies as st

from intentgc.sources.values.numbers import decimal_evidence, parse_number

SPELLINGS = {
    1299.5: [
        *(
            "1299.5",
            " 1299.50 ",
            "$1,299.50",
            "1.299,50 €",
            "1 299,5",
            "1\xa0299,5",
            "1'299.50",
            "US$ 1299.5",
        ),
        *("EUR 1299,5", "1299.5元", "１２９９．５", "1.2995e3", "+1299.5"),
    ],
    -0.5: ["-0.5", "-.5", "-$0.50", "$-0.50", "−0,5"],
    129900.0: ["1,29,900", "129 900"],
    1234567.0: ["1,234,567", "1.234.567"],
    12.0: ["12", "12.", "012", "12%"],
    None: [
        *(None, "", "NaN", "inf", "1e999", "1d", "12k", "about 12", "1.2.3", "1,23,4", "$5 - $10", "45-54"),
        *("#DIV/0!", "$", "1 2"),
    ],
}


def test_spellings(apply):
    expected = {text: value for value, texts in SPELLINGS.items() for text in texts}
    found = apply(lambda cell: parse_number(cell, None), list(expected))
    assert dict(zip(expected, found, strict=True)) == expected


def test_typed_values_must_be_finite(apply):
    assert apply(lambda cell: parse_number(cell, ","), [1.5, math.nan, -math.inf], "double") == [1.5, None, None]


def test_evidence_names_the_marks_that_fit(apply):
    found = apply(decimal_evidence, ["1,299", "0,299", "12.5", "12", "x"])
    assert [tuple(row) for row in found] == [
        ([".", ","], "1,299"),
        ([","], None),
        (["."], None),
        ([".", ","], None),
        ([], None),
    ]


def test_any_amount_survives_either_convention(apply, draw):
    amounts = draw(st.lists(st.decimals(-(10**12), 10**12, places=3), min_size=60, unique=True))
    for marks in (",.", ".,", " ,"):
        texts = [f"{amount:,} €".translate(str.maketrans(",.", marks)) for amount in amounts]
        assert apply(lambda cell, mark=marks[1]: parse_number(cell, mark), texts) == list(map(float, amounts))


def test_plain_numbers_agree_with_python_and_nothing_fails(apply, draw):
    texts = draw(st.lists(st.text("0123456789-+., eE$%'\\", max_size=12), min_size=150, unique=True))
    for text, found in zip(texts, apply(lambda cell: parse_number(cell, "."), texts), strict=True):
        try:
            expected = float(text)
        except ValueError:
            assert found is None or math.isfinite(found)
        else:
            assert found == (expected if math.isfinite(expected) else None)
