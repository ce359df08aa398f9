"""Apply the user's SQL conditions to a source, whose columns have no types if it is a text file.

Spark would make `rating = 5` fail on "5.0" in ANSI mode and hold for "5.5" outside it. So each mention
of a text column is read as the type that the condition uses it as.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Literal

import sqlglot
from pyspark.errors import AnalysisException
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from sqlglot import exp

from intentgc.errors import InputError
from intentgc.sources.expressions import cast_within, quoted
from intentgc.sources.table import Table
from intentgc.sources.values.cell import Cell
from intentgc.sources.values.numbers import parse_number
from intentgc.spark.compat import SPARK_ERRORS, analyzed, data_error

Use = Literal["text", "number", "boolean", "list", "map"]

_BOOLEAN = r"(?i)^\s*(?:t|true|y|yes|1|f|false|n|no|0)\s*\z"
_ARITHMETIC = (exp.Add, exp.Sub, exp.Mul, exp.Div, exp.IntDiv, exp.Mod, exp.Neg)
_OF_NUMBERS = (*_ARITHMETIC, exp.Abs, exp.Round, exp.Floor, exp.Ceil)
_ORDERINGS = (exp.LT, exp.LTE, exp.GT, exp.GTE)
_OF_PEERS = (*_ORDERINGS, exp.EQ, exp.NEQ, exp.NullSafeEQ, exp.Is, exp.Between, exp.In, exp.Coalesce)
_OF_LISTS = (exp.ArrayContains, exp.ArraySize, exp.ArrayOverlaps, exp.ArrayFilter, exp.Exists)


@dataclass(frozen=True)
class Mention:
    name: str
    use: Use
    start: int
    end: int
    ordered_with: str | None  # the other column, if it is compared with one by <, <=, > or >=


class Condition:
    """The SQL given under the config key `key`."""

    def __init__(self, sql: str, key: str) -> None:
        self.sql, self.key = sql, key
        try:
            tree = sqlglot.parse_one(sql, dialect="spark")
        except (sqlglot.errors.SqlglotError, RecursionError):
            raise InputError(f"{key} is not a valid SQL condition: {sql}") from None
        # A subquery's columns are those of its own table.
        outer = [column for column in tree.find_all(exp.Column) if not column.find_ancestor(exp.Select)]
        self.mentions = sorted(map(_mention, outer), key=lambda mention: mention.start)

    def numbers(self) -> list[str]:
        return [mention.name for mention in self.mentions if mention.use == "number"]

    def apply(self, rows: DataFrame, table: Table, decimal: str | None) -> DataFrame:
        """Set the column `wanted` to false in the rows that do not meet the condition."""
        sql, typed = self.sql, {}
        for mention in reversed(self.mentions):
            cell = table.cells[mention.name]
            if mention.ordered_with and cell.is_text and table.cells[mention.ordered_with].is_text:
                raise InputError(
                    f"{self.key} compares two columns of text, {mention.ordered_with} and {mention.name}. "
                    f"Say what they hold, as in cast({mention.name} as double)."
                )
            alias = f"{mention.name} ({mention.use} at {mention.start + 1})"
            typed[alias] = _read_as(cell, mention.use, decimal)
            sql = sql[: mention.start] + quoted(alias) + sql[mention.end :]
        rows = rows.withColumns(typed) if typed else rows
        try:
            analyzed(rows.where(sql))
            return rows.withColumn("wanted", F.col("wanted") & F.coalesce(F.expr(sql), F.lit(False)))
        except AnalysisException as error:
            cause = str(error).partition(" SQLSTATE")[0].strip()
            raise InputError(f"{self.key} cannot be applied to {table.location}: {cause}") from None


@contextmanager
def wrap_condition_errors(conditions: list[Condition]) -> Iterator[None]:
    """Turn Spark's data errors into errors that name the conditions. No other expression here fails on a value."""
    try:
        yield
    except SPARK_ERRORS as error:
        if not (conditions and (cause := data_error(error))):
            raise
        keys = " or ".join(condition.key for condition in conditions)
        raise InputError(f"{keys} fails on a row: {cause}") from None


def _mention(column: exp.Column) -> Mention:
    parts, parent = column.parts, column.parent
    is_ordered = isinstance(parent, _ORDERINGS) and isinstance(parent.this, exp.Column)
    other = _name(parent.this) if parent and is_ordered and parent.this is not column else None
    return Mention(_name(column), _use(column), parts[0].meta["start"], parts[-1].meta["end"] + 1, other)


def _name(column: exp.Column) -> str:
    return ".".join(part.name for part in column.parts)


def _use(node: exp.Expr) -> Use:
    parent = node.parent
    if isinstance(parent, exp.Paren):
        return _use(parent)
    if parent is None or isinstance(parent, exp.Connector | exp.Not):
        return "boolean"
    if isinstance(parent, exp.Bracket) and node is parent.this:
        return "map" if parent.expressions[0].is_string else "list"
    if isinstance(parent, _OF_LISTS) and node is parent.this:
        return "list"
    peers = [peer.unnest() for peer in parent.iter_expressions()] if isinstance(parent, _OF_PEERS) else []
    if any(map(_is_number, [parent, *peers])):
        return "number"
    return "boolean" if any(isinstance(peer, exp.Boolean) for peer in peers) else "text"


def _is_number(node: exp.Expr) -> bool:
    if isinstance(node, exp.Cast):
        return node.to.is_type(*exp.DataType.NUMERIC_TYPES)
    # Arithmetic on dates and intervals does not give a number.
    return node.is_number or (isinstance(node, _OF_NUMBERS) and not node.find(exp.Interval, exp.CurrentDate))


def _read_as(cell: Cell, use: Use, decimal: str | None) -> Column:
    if use == "text" or not cell.is_text:
        return cell.value
    if use == "number":
        # Integers are read exactly, because two 19-digit ids can round to the same double.
        exact = F.when(cell.value.rlike(r"^-?\d+$"), cast_within(cell.value, 1e26, "decimal(38,12)"))
        return F.coalesce(exact, cast_within(parse_number(cell, decimal), 1e26, "decimal(38,12)"))
    if use == "boolean":
        return F.when(cell.value.rlike(_BOOLEAN), cell.value.cast("boolean"))
    return F.from_json(cell.value, "array<string>" if use == "list" else "map<string,string>")
