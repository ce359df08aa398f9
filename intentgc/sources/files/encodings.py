"""Detect a file's encoding from its bytes."""

import codecs
import re

import charset_normalizer

from intentgc.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_NOT_WESTERN = re.compile(
    "[\ufffd‚ƒˆ‡‰˜¤¦¨¬¯¸ÐðÝýÞþ]"  # hardly used in Western text, and letters in other code pages
    "|[À-ÿ]{4,}|(?<![A-Za-z¡-ÿ])[¡-ÿ]{2,}(?![A-Za-z¡-ÿ])"  # a word in another script
    "|[A-Za-zÀ-ÿ][£¥³¹¼¾¿][A-Za-zÀ-ÿ]"  # Central European letters
)
_SUGGESTED = ["cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "gbk", "big5", "cp932", "cp949"]
_ODD_SHARE = 0.05


def encoding_from_bom(head: bytes) -> str | None:
    """The encoding that a byte-order mark states, or that the zero bytes of UTF-16 give away."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if re.match(rb"(?:[^\0]\0){4}", head):
        return "utf-16-le"
    return "utf-16-be" if re.match(rb"(?:\0[^\0]){4}", head) else None


def detect_encoding(lines: bytes, location: str, key: str) -> str | None:
    """Detect UTF-8, Windows-1252 or GBK in whole lines, and fail unless exactly one fits. None if all are ASCII."""
    if lines.isascii():
        return None
    if _is_utf8(lines):
        return "utf-8"
    fitting = [name for name, fits in (("cp1252", _is_western), ("gb18030", _is_chinese)) if fits(lines)]
    if len(fitting) == 1:
        return fitting[0]
    # charset_normalizer is often wrong on a few words, so its guess is only a suggestion in the error.
    likely = fitting or [m.encoding for m in charset_normalizer.from_bytes(lines, cp_isolation=_SUGGESTED)]
    example = next(line for line in lines.splitlines() if not line.isascii())
    raise InputError(
        f"{location} is not UTF-8, and its encoding cannot be told from lines such as {example[:100]!r}. "
        f"Set {key}.encoding, for example to {' or '.join(likely[:3] or ['cp1252'])}."
    )


def _is_utf8(lines: bytes) -> bool:
    """Whether the lines are mostly valid UTF-8. A few damaged bytes then reject only their own rows."""
    text = lines.decode("utf-8", "surrogateescape")
    return len(re.findall("[\udc80-\udcff]", text)) <= len(re.findall("[^\0-\x7f\udc80-\udcff]", text))


def _is_western(lines: bytes) -> bool:
    text = lines.decode("cp1252", "replace")
    odd = sum(map(len, _NOT_WESTERN.findall(text)))
    return odd <= _ODD_SHARE * len(re.findall("[^\0-\x7f]", text))


def _is_chinese(lines: bytes) -> bool:
    pairs = re.findall(rb"[\x80-\xff].?", lines, re.DOTALL)
    # GBK's punctuation and simplified characters, of which those before D8 are the everyday ones.
    leads = [pair[0] for pair in pairs if re.fullmatch(rb"[\xa1-\xa3\xb0-\xf7][\xa1-\xfe]", pair)]
    everyday = [lead for lead in leads if lead < 0xD8]
    # Korean's code page uses the same bytes, but only up to C8.
    is_korean = sum(lead > 0xC8 for lead in everyday) <= _ODD_SHARE * len(pairs)
    return len(leads) >= 0.9 * len(pairs) and len(everyday) >= 0.8 * len(pairs) and not is_korean
