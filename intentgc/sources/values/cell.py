"""A source's column with its type, which decides how the values are read."""

from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql.types import DataType, StringType


@dataclass(frozen=True)
class Cell:
    value: Column
    type: DataType

    @property
    def is_text(self) -> bool:
        return isinstance(self.type, StringType)
