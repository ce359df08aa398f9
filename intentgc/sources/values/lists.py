"""An attribute's cells as a list of clean values, packed into one text."""

import unicodedata
from collections.abc import Mapping, Sequence

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DoubleType, FloatType, MapType, StructType, TimestampType

from intentgc.config.sources import Attribute
from intentgc.sources.expressions import let, literal_pattern
from intentgc.sources.table import Cell
from intentgc.sources.values.ids import id_text

# Between packed values. Cleaning removes control characters, so no value holds it.
GAP = "\x1f"
# Text that composing could change: combining marks, Hangul jamo, compatibility ideographs, Ω, K and Å.
DECOMPOSED = r"[\p{M}\u1100-\u11ff\uf900-\ufaff\u2126\u212a\u212b]"

# Stricter than a bracket at each end, which titles have too: "[2] Pack [Blue]".
_LIST = r"""(?s)^\[\s*+(?:["'\[{].*|(?:[\d.,\s-]|null)*+)\]$"""
_OBJECT = r"""(?s)^\{\s*+(?:["'].*)?\}$"""


def as_text(cell: Cell) -> Column:
    """A cell of any type as text; lists and objects as JSON, as they are in a text file."""
    if isinstance(cell.type, ArrayType | MapType | StructType):
        return F.to_json(cell.value, {"timeZone": "UTC"})
    if isinstance(cell.type, TimestampType):
        return F.unix_seconds(cell.value).cast("string")
    return id_text(cell) if isinstance(cell.type, FloatType | DoubleType) else cell.value.cast("string")


def packed(cells: Mapping[str, Cell], attribute: Attribute, placeholders: Sequence[str]) -> Column:
    """The values in the attribute's columns, joined by GAP. Null if there are none."""
    lists = []
    for name, cell in cells.items():
        values = _cleaned(_values(as_text(cell), attribute), placeholders)
        if attribute.kind in ("label", "labels"):
            # Whether a shop is 12 or 12.0 depends on what wrote the file.
            values = F.transform(values, lambda value: F.regexp_replace(value, r"^(\d+)\.0$", "$1"))
        # "yes" in one column is not "yes" in another.
        lists.append(_prefixed(values, name) if attribute.kind == "labels" and len(cells) > 1 else values)
    every = F.concat(*lists)
    kept = F.slice(every, 1, 1) if attribute.kind == "label" else every
    # Not nullif, which under a condition computes its argument twice.
    return let(kept, lambda found: F.when(F.size(found) > 0, F.array_join(found, GAP)))


def is_missing(cell: Cell, placeholders: Sequence[str]) -> Column:
    return F.coalesce(_is_placeholder(F.trim(as_text(cell)), placeholders), F.lit(True))


def composed(text: Column) -> Column:
    """Unicode's form C, in which an accent typed apart equals the accented letter. Runs in Python."""
    changed = F.udf(lambda t: t and unicodedata.normalize("NFC", t), "string")
    return F.coalesce(changed(F.when(text.rlike(DECOMPOSED), text)), text)


def _values(text: Column, attribute: Attribute) -> Column:
    def flatten(outer: Column) -> Column:
        inner = F.transform(F.array_compact(outer), _elements)
        if attribute.kind != "hierarchy":
            return F.flatten(inner)
        # A list of lists is a list of paths, of which the first counts.
        is_paths = F.exists(outer, lambda element: element.rlike(_LIST))
        paths = F.filter(inner, lambda path: F.size(path) > 0)
        return F.flatten(F.when(is_paths, F.slice(paths, 1, 1)).otherwise(inner))

    def values(whole: Column) -> Column:
        return F.when(whole.rlike(r"^[\[{]"), let(_elements(whole), flatten)).otherwise(F.array(whole))

    found = let(text, values)
    if attribute.separator is None:
        return found
    pattern = literal_pattern(attribute.separator)
    return F.flatten(F.transform(F.array_compact(found), lambda value: F.split(value, pattern)))


def _elements(text: Column) -> Column:
    """A list's elements, an object's entries as "key: value", or the text alone."""
    entries = F.map_entries(F.from_json(text, "map<string,string>"))
    filled = F.filter(entries, lambda entry: entry["value"] != "")
    return F.coalesce(
        F.when(text.rlike(_LIST), F.from_json(text, "array<string>")),
        F.when(text.rlike(_OBJECT), F.transform(filled, lambda e: F.concat_ws(": ", e["key"], e["value"]))),
        F.array(text),
    )


def _cleaned(values: Column, placeholders: Sequence[str]) -> Column:
    spaced = F.transform(values, lambda value: F.trim(F.regexp_replace(value, r"[\p{Z}\p{Cc}\ufeff]+", " ")))
    return F.filter(spaced, lambda value: ~_is_placeholder(value, placeholders))


def _is_placeholder(value: Column, placeholders: Sequence[str]) -> Column:
    return value.rlike(f"(?iu)^(?:{'|'.join(map(literal_pattern, ['', *placeholders]))})$")


def _prefixed(values: Column, name: str) -> Column:
    return F.transform(values, lambda value: F.concat(F.lit(f"{name}: "), value))
