import pytest
from hypothesis import given
from hypothesis import strategies as st

from intentgc.errors import InputError
from intentgc.sources.files.encodings import detect_encoding, encoding_from_bom


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Café crème", "cp1252"),
        ("Größe, £5 – São João ação™", "cp1252"),
        ("女装连衣裙", "gb18030"),
        ("北京,上海,深圳", "gb18030"),
        ("Café 连衣裙", "utf-8"),
    ],
)
def test_encodings_that_can_be_told(text, encoding):
    assert detect_encoding(f"1,{text}\n".encode(encoding), "f", "items") == encoding


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Красное платье летнее", "cp1251"),
        ("Żółty ręcznik, mały", "cp1250"),
        ("Şeker ığdır", "cp1254"),
        ("여성 원피스 여름", "cp949"),
        ("日本語のテキスト", "cp932"),
        ("老从忽币", "gbk"),  # too little to tell from Korean
        ("蘋果手機殼,華為", "big5"),
    ],
)
def test_other_code_pages_are_not_misread(text, encoding):
    with pytest.raises(InputError, match=r"Set items\.encoding"):
        detect_encoding(f"1,{text}\n".encode(encoding), "f", "items")


def test_a_stray_byte_does_not_change_the_encoding():
    assert detect_encoding("crème brûlée\n".encode() + b"caf\xe9", "f", "items") == "utf-8"


@given(st.text())
def test_any_utf8_is_taken_for_utf8(text):
    assert detect_encoding(text.encode(), "f", "items") == (None if text.isascii() else "utf-8")


@given(st.text(), st.sampled_from(["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"]))
def test_a_mark_settles_the_encoding(text, encoding):
    data = f"\ufeffid{text}".encode(encoding)
    assert data.decode(encoding_from_bom(data)).removeprefix("\ufeff") == f"id{text}"
