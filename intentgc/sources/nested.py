"""Select a part's columns and nested fields. Where an id, time or type lies in a list, each element becomes a row."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import ArrayType, DataType, MapType, StringType, StructType

from intentgc.config.sources import Limits
from intentgc.sources.columns import Part, field_of, path_of
from intentgc.sources.limits import past_limit

# Text that is a list of texts, objects or numbers. "[A-12]" is not.
JSON_LIST = r"""(?s)^\[\s*+(?:["'\[{].*|(?:-?\d[\d.]*+[\s,]*+)*+)\]$"""
KEPT_OF_RECORD = 10_000


@dataclass(frozen=True)
class Unnesting:
    """The names of the columns whose lists are turned into rows."""

    keys: Collection[str] = ()
    in_text: bool = False  # a key of text may itself be a list, which is too costly to assume
    limits: Limits = field(default_factory=Limits)


@dataclass(frozen=True)
class Selection:
    rows: DataFrame  # those of the part, with `is_empty_list`
    columns: dict[str, str]  # for each name that was found, the column of `rows` that has its values
    unproven: set[str]  # the names that lie in maps or JSON, whose keys no schema lists


def select_columns(part: Part, wanted: Mapping[str, str], unnesting: Unnesting) -> Selection:
    """Go down the paths of all names a level at a time, so that the fields of one list stay paired."""
    paths = {name: path for name, key in wanted.items() if (path := path_of(part, name, key))}
    values = {path[:1]: part.column(part.names.index(path[0])) for path in paths.values()}
    rows, columns, unproven, depth = part.rows.withColumn("is_empty_list", F.lit(False)), {}, set(), 0
    while values:
        depth += 1
        aliases = {prefix: f"level{depth}_{number}" for number, prefix in enumerate(values)}
        rows = rows.withColumns({aliases[prefix]: value for prefix, value in values.items()})
        reached = {name: aliases[path[:depth]] for name, path in paths.items() if path[:depth] in aliases}
        keys = {name: len(paths[name]) == depth for name in reached if name in unnesting.keys}
        schema = rows.schema
        lists = {
            reached[name]
            for name, ends in keys.items()
            if _may_be_list(schema[reached[name]].dataType, ends, unnesting)
        }
        if lists:
            rows = _explode(
                rows, sorted(lists), {reached[name] for name, ends in keys.items() if ends}, unnesting.limits
            )
            schema = rows.schema
        values = {}
        for name, alias in reached.items():
            path, inner = paths[name], f"{alias}_element" if alias in lists else alias
            if len(path) == depth:
                columns[name] = inner if name in keys else alias
                continue
            kind = schema[inner].dataType
            unproven |= {name} if isinstance(kind, StringType | MapType) else set()
            if (value := field_of(F.col(inner), kind, path[depth], part.location, wanted[name])) is not None:
                values[path[: depth + 1]] = value
    return Selection(rows, columns, unproven)


def _may_be_list(kind: DataType, is_key_itself: bool, unnesting: Unnesting) -> bool:
    return isinstance(kind, ArrayType) or (isinstance(kind, StringType) and (unnesting.in_text or not is_key_itself))


def _explode(rows: DataFrame, names: list[str], keys: set[str], limits: Limits) -> DataFrame:
    """Add `<name>_element` for each list, with a row for each position. Text that is no list is repeated.

    A row whose lists are empty or unusable stays one row, so that it is counted.
    """
    types = {name: rows.schema[name].dataType for name in names}
    texts = {name for name in names if isinstance(types[name], StringType)}
    parsed = {name: F.when(F.col(name).rlike(JSON_LIST), F.from_json(name, "array<string>")) for name in texts}
    rows = rows.withColumns({f"{name}_list": parsed.get(name, F.col(name)) for name in names})
    lists = {name: F.col(f"{name}_list") for name in names}
    sizes = [F.when(lists[n].isNotNull(), F.size(lists[n])).otherwise(None if n in texts else 0) for n in names]
    size = F.coalesce(F.array_max(F.array(*sizes)), F.lit(1))
    problem = F.when(size > limits.list_length, past_limit("list_length", limits))
    problem = problem.when(size != F.array_min(F.array(*sizes)), "lists of different lengths")
    for name in keys.intersection(names):
        if name in texts:
            has_objects = F.exists(lists[name], lambda element: element.startswith("{"))
        else:
            has_objects = F.lit(isinstance(getattr(types[name], "elementType", None), StructType | MapType))
        problem = problem.when(has_objects, "a list of objects, whose field must be named as in items.id")

    def elements(position: Column) -> Column:
        found = {name: F.get(lists[name], position) for name in names}
        found |= {name: F.when(lists[name].isNull(), F.col(name)).otherwise(found[name]) for name in texts}
        return F.struct(*(element.alias(f"{name}_element") for name, element in found.items()))

    changes = {"parse_error": F.coalesce("parse_error", problem), "is_empty_list": F.col("is_empty_list") | (size == 0)}
    if "record" in rows.columns:  # each element gets a copy
        changes["record"] = F.substring("record", 1, KEPT_OF_RECORD)
    last = F.when(F.col("parse_error").isNull() & (size > 0), size - 1).otherwise(0)
    return rows.withColumns(changes).select("*", F.inline(F.transform(F.sequence(F.lit(0), last), elements)))
