"""Ids: the user's own, as text."""

from collections.abc import Mapping

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import BinaryType, DataType, DoubleType, FloatType

from intentgc.sources.table import Cell

# Ordered, so that the greatest form in a file says what the whole column is.
DOTTED, WHOLE, OTHER = 0, 1, 2
_SPACE = " \t\r\n\xa0\u3000"
_EXACT_BELOW: dict[DataType, int] = {FloatType(): 2**24, DoubleType(): 2**53}


def id_text(cell: Cell) -> Column:
    """The id as given, less the spaces around it. Null if there is none."""
    value = cell.value
    if isinstance(cell.type, BinaryType):
        text = F.lower(F.hex(value))
    elif cell.type in _EXACT_BELOW:
        whole = value.try_cast("bigint")
        text = F.when(whole == value, whole.cast("string")).when(~F.isnan(value), value.cast("string"))
    else:
        text = F.trim(value.cast("string"), F.lit(_SPACE))
    return F.nullif(text, F.lit(""))


def has_lost_digits(cell: Cell) -> Column:
    """Whether a float or a spreadsheet has rounded the id, and so may have merged it with others."""
    if cell.type in _EXACT_BELOW:
        return ~F.isnan(cell.value) & (F.abs(cell.value) >= _EXACT_BELOW[cell.type])
    return cell.value.cast("string").rlike(r"^\d[.,]\d+[eE]\+\d\d$")


def id_form(text: Column) -> Column:
    return F.when(text.rlike(r"^-?\d+\.0+$"), DOTTED).when(text.rlike(r"^-?\d+$"), WHOLE).otherwise(OTHER)


def without_float_tail(text: Column, file: Column, forms: Mapping[str, int]) -> Column:
    """17850.0 as 17850, in the files that write every id so. `forms` has the greatest form in each file.

    Files are judged one by one because pandas adds the tail only on the days when an id is missing.
    """
    dotted = [name for name, form in forms.items() if form == DOTTED]
    if not dotted or OTHER in forms.values():
        return text
    return F.when(file.isin(dotted), F.regexp_replace(text, r"\.0+$", "")).otherwise(text)
