"""Rows that are JSON objects, or Python's way of writing them."""

import ast
import json
import warnings

from pyspark.sql import Column
from pyspark.sql import functions as F

STRING = r'"(?:[^"\\]++|\\.)*+"?'  # one that is not closed runs to the end, and is not scanned again and again
SECOND_OBJECT = r'\}[^,"{}\[\]]*+\{'  # with no comma between, which would be usual in a list
COMMA_BETWEEN = r"\}\s*+,\s*+\{"


def literal_as_json(line: str, longest: int) -> str:
    """A Python dict literal as JSON. Nothing is executed; any other line comes back as it is."""
    if len(line) > longest:  # Python's parser needs up to 500 times the line's size
        return line
    try:
        with warnings.catch_warnings(action="ignore"):  # of escapes that Python 2 allowed
            value = ast.literal_eval(line.strip())
        return json.dumps(value) if isinstance(value, dict) else line
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError, OverflowError):
        return line


def object_keys(line: str) -> list[str] | None:
    """The keys of a line that is a JSON object."""
    try:
        value = json.loads(line, strict=False)
    except (ValueError, RecursionError):
        return None
    return list(value) if isinstance(value, dict) else None


def parse_object(row: Column) -> Column:
    """A JSON object as a map of texts, in which lists and objects stay JSON. Null if it is no object."""
    # Spark would pass numbers through a double, which turns the id 17850000.0 into 1.785E7.
    exact = F.regexp_replace(row, rf'\G((?:{STRING}|[^"\d-])*+)(-?\d[\d.eE+-]*+)', '$1"$2"')
    fields = F.from_json(exact, "map<string,string>", {"allowUnquotedControlChars": "true"})
    return F.when(row.rlike(r"^\s*\{"), fields)


def has_second_object(row: Column) -> Column:
    """Whether two objects share the line, of which Spark would read the first and drop the other."""
    as_array = F.concat(F.lit("["), F.regexp_replace(row, r",\s*$", ""), F.lit("]"))
    with_comma = row.rlike(COMMA_BETWEEN) & F.coalesce(F.json_array_length(as_array) > 1, F.lit(False))
    return with_comma | (row.rlike(SECOND_OBJECT) & F.regexp_replace(row, STRING, "").rlike(SECOND_OBJECT))


def is_deeper_than(row: Column, levels: int) -> Column:
    brackets = F.split(F.regexp_replace(row, rf'{STRING}|[^"\[\]{{}}]++', ""), "")

    def step(depth: Column, bracket: Column) -> Column:
        change = F.when(bracket.isin("[", "{"), 1).when(bracket.isin("]", "}"), -1).otherwise(0)
        return F.when(depth > levels, depth).otherwise(depth + change)

    could_be = row.rlike(rf"^(?:[^\[{{]*+[\[{{]){{{levels + 1}}}")
    return could_be & (F.aggregate(brackets, F.lit(0), step) > levels)
