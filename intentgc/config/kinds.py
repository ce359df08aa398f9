"""The kinds of attribute. One class for each says how it is parsed and encoded, and what it can be used for.

To add a kind, subclass `AttributeKind` and name it in `Kind` and `KINDS`. Spark is imported inside the methods that
need it, because the config must load without Spark.
"""

from typing import TYPE_CHECKING, Literal, Protocol

if TYPE_CHECKING:
    from pyspark.sql import Column

Kind = Literal["text", "label", "labels", "hierarchy", "number", "vector"]
LinkKind = Literal["text", "label", "labels"]


class RawAttribute(Protocol):
    """An attribute's columns in a row of the user's source."""

    def lists(self, as_paths: bool = False) -> dict[str, "Column"]:
        """Read each column as an array of clean strings, by column name.

        A list of lists is flattened. With `as_paths`, only its first inner list is kept, and where text holds several
        paths, the array marks where each starts.
        """

    def number(self) -> "Column":
        """Read the one column as a finite double, or null."""

    def text(self) -> "Column":
        """Read the one column as it is written, a list as JSON, or null."""


class ParsedAttribute(Protocol):
    """What `parse` gave for a node, after the rows that describe the node have been merged."""

    def values(self) -> "Column":
        """Return the values as an array of strings."""

    def paths(self) -> "Column":
        """Return values that were read `as_paths`, as an array of arrays of levels."""

    def words(self) -> "Column":
        """Return the distinct lower-case words in the values, as an array."""


class AttributeKind:
    """By default, an attribute is a list of strings, each of which is a token and an auxiliary node."""

    makes_relation = True  # nodes that share a value become neighbours
    is_numeric = False  # values are numbers from one column, and their tokens are quantile buckets
    is_vector = False  # the value is a list of numbers from one column, which `sources.vectors` reads
    unites_rows = False  # a node on several rows keeps the values of all of them, not only the commonest
    is_title = False  # a side's first such attribute is shown as its nodes' title
    is_category = False  # `items.category` and `recommend.cap` may name it
    is_default_category = False  # the first such attribute stands in for `items.category`
    has_paths = False  # values are the levels of paths, whose depth `limits.nesting` bounds

    def parse(self, raw: RawAttribute) -> "Column":
        """Read one row's values as an array of strings."""
        return _concat(*raw.lists().values())

    def encode(self, parsed: ParsedAttribute) -> "Column":
        """Turn a node's values into the array of strings that the vocabulary and the graph are built from."""
        from pyspark.sql import functions as F

        return F.array_distinct(parsed.values())

    def describe_shared(self, values: list[str]) -> list[str]:
        """Choose what `explain` shows of the encoded values that two items share."""
        return values


class Text(AttributeKind):
    """Free text, encoded as its words."""

    is_title = True

    def encode(self, parsed: ParsedAttribute) -> "Column":
        return parsed.words()


class Label(AttributeKind):
    """One categorical value, such as a brand. Of a list, the first is taken."""

    is_category = True

    def parse(self, raw: RawAttribute) -> "Column":
        from pyspark.sql import functions as F

        return F.slice(_concat(*map(_strip_float_suffix, raw.lists().values())), 1, 1)


class Labels(AttributeKind):
    """A set of categorical values, such as tags."""

    unites_rows = True

    def parse(self, raw: RawAttribute) -> "Column":
        lists = {name: _strip_float_suffix(values) for name, values in raw.lists().items()}
        # With several columns, each value names its own: "organic: yes" is not "vegan: yes".
        return _concat(*(_add_prefix(values, name) if len(lists) > 1 else values for name, values in lists.items()))


class Hierarchy(AttributeKind):
    """Paths in a tree, encoded as each of their prefixes: "Home" and "Home > Kitchen"."""

    is_category = True
    is_default_category = True
    has_paths = True

    def parse(self, raw: RawAttribute) -> "Column":
        return _concat(*raw.lists(as_paths=True).values())

    def encode(self, parsed: ParsedAttribute) -> "Column":
        from pyspark.sql import functions as F

        def prefixes(levels: "Column") -> "Column":
            return F.transform(levels, lambda _, depth: F.array_join(F.slice(levels, 1, depth + 1), " > "))

        return F.array_distinct(F.flatten(F.transform(parsed.paths(), prefixes)))

    def describe_shared(self, values: list[str]) -> list[str]:
        return [max(values, key=len)]


class Number(AttributeKind):
    """A quantity, such as a price."""

    makes_relation = False
    is_numeric = True

    def parse(self, raw: RawAttribute) -> "Column":
        from pyspark.sql import functions as F

        return F.array_compact(F.array(raw.number().cast("string")))

    def describe_shared(self, values: list[str]) -> list[str]:
        return ["similar"]


class Vector(AttributeKind):
    """An embedding, such as of a text or an image. It has no values to share, so its relation is by cosine."""

    is_vector = True

    def parse(self, raw: RawAttribute) -> "Column":
        from pyspark.sql import functions as F

        return F.array_compact(F.array(raw.text()))

    def encode(self, parsed: ParsedAttribute) -> "Column":
        from pyspark.sql import functions as F

        return F.array().cast("array<string>")


KINDS: dict[str, AttributeKind] = {
    "text": Text(),
    "label": Label(),
    "labels": Labels(),
    "hierarchy": Hierarchy(),
    "number": Number(),
    "vector": Vector(),
}


def _concat(*arrays: "Column") -> "Column":
    from pyspark.sql import functions as F

    return F.concat(*arrays)


def _strip_float_suffix(values: "Column") -> "Column":
    """Turn "12.0" into "12". Which of the two a file has depends only on the program that wrote it."""
    from pyspark.sql import functions as F

    return F.transform(values, lambda value: F.regexp_replace(value, r"^(\d+)\.0$", "$1"))


def _add_prefix(values: "Column", name: str) -> "Column":
    from pyspark.sql import functions as F

    return F.transform(values, lambda value: F.concat(F.lit(f"{name}: "), value))
