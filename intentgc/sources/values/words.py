"""Words from text in any script."""

from pyspark.sql import Column
from pyspark.sql import functions as F

# Scripts written without spaces. Overlapping pairs of characters stand in for words, with no dictionary.
_UNSPACED = r"\p{IsHan}\p{IsHiragana}\p{IsKatakana}ー\p{IsThai}\p{IsLao}\p{IsKhmer}\p{IsMyanmar}"
_SIGN = rf"[[{_UNSPACED}]&&[\p{{L}}\p{{M}}\p{{N}}]]"
_SPACED_WORD = rf"[[\p{{L}}\p{{N}}]&&[^{_UNSPACED}]][[\p{{L}}\p{{M}}\p{{N}}]&&[^{_UNSPACED}]]*+"
_WORD = rf"(?=({_SPACED_WORD}|{_SIGN}{{2}}|(?<!{_SIGN}){_SIGN}))(?:{_SPACED_WORD}|{_SIGN})"
_MARKUP = r"</?[a-zA-Z][^<>]*+>|&#?\w{2,8};"
_FULL_WIDTH = "".join(map(chr, range(0xFF01, 0xFF5F)))
# Java lowers "I" by the machine's locale, and drops the dot in a Turkish one.
_FOLDED = ("Iİ" + _FULL_WIDTH, "ii" + "".join(chr(ord(c) - 0xFEE0) for c in _FULL_WIDTH).lower())


def words(text: Column) -> Column:
    """Split text into distinct lower-case words, in order of appearance. HTML tags and entities are dropped."""
    plain = F.lower(F.translate(F.regexp_replace(text, _MARKUP, " "), *_FOLDED))
    in_any_script = F.regexp_extract_all(plain, F.lit(_WORD), 1)
    # ASCII text, which most catalogues are, gets the same words from a far cheaper pattern.
    in_ascii = F.regexp_extract_all(plain, F.lit("[a-z0-9]+"), 0)
    return F.array_distinct(F.when(text.rlike(r"[^\x00-\x7f]"), in_any_script).otherwise(in_ascii))
