"""Parse CSV with regular expressions that serve both the driver's sample and Spark.

Spark's own CSV reader either breaks quoted line ends or reads each file in one task, and lets an
unclosed quote swallow the rest of the file.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column
from pyspark.sql import functions as F

from intentgc.sources.expressions import literal_pattern


@dataclass(frozen=True)
class Dialect:
    """A CSV delimiter and escape character, with the patterns that parse them.

    The patterns are possessive, so they take linear time and no stack. They are valid in Java and in Python.
    """

    delimiter: str = ","
    escape: str = '"'

    @cached_property
    def _sep(self) -> str:
        return literal_pattern(self.delimiter)

    @cached_property
    def _bare(self) -> str:
        """Matches all up to the next delimiter."""
        return f"[^{self._sep}]*+" if len(self.delimiter) == 1 else rf"(?:(?!{self._sep})[\s\S])*+"

    @cached_property
    def _pad(self) -> str:
        return "" if self.delimiter.startswith(" ") else " *+"

    @cached_property
    def _inside(self) -> str:
        return r'(?:[^"]++|"")*+' if self.escape == '"' else r'(?:[^"\\]++|\\[\s\S])*+'

    @cached_property
    def _field(self) -> str:
        """Matches a quoted or bare field. One that goes on after its quotes, like `"Weird Al" live`, is kept whole."""
        return f'(?:{self._pad}"{self._inside}"|(?!{self._pad}")){self._bare}'

    @cached_property
    def _quoted_field(self) -> str:
        return f'{self._pad}"({self._inside})"{self._pad}'

    @cached_property
    def _escaped(self) -> str:
        return '"(")' if self.escape == '"' else r'\\(["\\])'

    @cached_property
    def unclosed(self) -> str:
        """Matches a line that ends inside quotes."""
        return f'^(?:{self._field}{self._sep})*+{self._pad}"{self._inside}(?!")'

    @cached_property
    def blank(self) -> str:
        """Matches a row with no value in it."""
        return f'^(?:{self._sep}|\\s|"")*+$'

    def is_tidy(self, row: str) -> bool:
        """Whether every quoted field ends at its closing quote."""
        field = f'(?:{self._pad}"{self._inside}"{self._pad}|(?!{self._pad}"){self._bare})'
        return bool(re.fullmatch(f"{field}(?:{self._sep}{field})*+", row))

    def split(self, row: str) -> list[str]:
        """The cells of one row, on the driver."""
        cells, start, field = [], 0, re.compile(self._field)
        while start <= len(row) and (found := field.match(row, start)):
            quoted = re.fullmatch(self._quoted_field, found[0])
            cells.append(re.sub(self._escaped, r"\1", quoted[1]) if quoted else found[0])
            start = found.end() + len(self.delimiter)
        return cells

    def cells(self, row: Column) -> Column:
        """The cells of each row, in Spark."""

        def unquoted(field: Column) -> Column:
            inside = F.regexp_extract(field, self._quoted_field, 1)
            is_quoted = field.rlike(rf"^{self._quoted_field}\z")
            return F.when(is_quoted, F.regexp_replace(inside, self._escaped, "$1")).otherwise(field)

        fields = F.regexp_extract_all(F.concat(F.lit(self.delimiter), row), F.lit(rf"\G{self._sep}({self._field})"), 1)
        return F.when(row.contains('"'), F.transform(fields, unquoted)).otherwise(F.split(row, self._sep))

    def rows(self, lines: Iterable[str], longest: int) -> Iterator[str]:
        """Join the lines that a quoted field runs across.

        Where the quote never closes properly, the lines come out one by one, so only the first is lost.
        """
        opens = re.compile(self.unclosed).match
        continues = re.compile(f'{self._inside}(?:(?!")|"{self._pad}(?:{self._sep}|$))').match
        held: list[str] = []
        length = 0
        for line in lines:
            if held and (length > longest or not continues(line)):
                yield from held
                held, length = [], 0
            inside_quotes = opens('"' + line if held else line)
            held.append(line)
            length += len(line)
            if not inside_quotes:
                yield "\n".join(held)
                held, length = [], 0
        yield from held
