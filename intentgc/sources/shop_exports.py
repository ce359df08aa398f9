"""What Shopify's and WooCommerce's exports need, which are known by the names of their columns."""

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

from pyspark.sql import Window
from pyspark.sql import functions as F
from pyspark.sql.types import AtomicType

from intentgc.sources.columns import normalize_name
from intentgc.sources.request import Field, Request
from intentgc.sources.table import Table

# Shopify writes what belongs to a product, or to an order, only on its first row. The second column groups the rows.
_GROUPED_BY = {("variantsku", "handle"), ("sku", "urlhandle"), ("lineitemsku", "name")}
_OF_ONE_ROW = re.compile(r"variant|lineitem|option\dvalue")
_WOOCOMMERCE = {"instock?", "regularprice", "isfeatured?", "visibilityincatalog"}


def is_woocommerce_categories(column: str, names: Collection[str]) -> bool:
    return normalize_name(column) == "categories" and not _WOOCOMMERCE.isdisjoint(map(normalize_name, names))


def adapted(request: Request, names: Sequence[str]) -> Request:
    """Set `fill_by` and `path_separator` where the config does not, if a source with these columns needs them."""

    def with_paths(field: Field) -> Field:
        if not field.kind.has_paths or field.attribute.path_separator:
            return field
        separator = "," if is_woocommerce_categories(field.columns[0], names) else None
        return replace(field, attribute=field.attribute.model_copy(update={"path_separator": separator}))

    known = {normalize_name(name): name for name in names}
    group = next((known[group] for sku, group in _GROUPED_BY if sku in known and group in known), None)
    source = request.source.model_copy(update={"fill_by": request.source.fill_by or group})
    return replace(request, source=source, fields=tuple(map(with_paths, request.fields)))


def fill_from_groups(table: Table, request: Request) -> Table:
    """Give an empty cell the value of the other rows in its group, if they agree on one. Item ids are never filled."""
    if request.source.fill_by is None:
        return table
    group, item = table.cells[request.source.fill_by].value, request.ids.get("item_id")
    # Rows without a group are spread out, or one task would get them all.
    together = Window.partitionBy(group, F.when(group.isNull(), F.xxhash64("record")))
    filled = {}
    for position, (name, cell) in enumerate(table.cells.items()):
        is_own = (item and name == item.column) or _OF_ONE_ROW.match(normalize_name(name))
        if isinstance(cell.type, AtomicType) and not is_own:
            own = F.when(cell.value != "", cell.value) if cell.is_text else cell.value
            given = F.when(group.isNotNull() & F.col("parse_error").isNull(), own)
            lowest = F.min(given).over(together)
            filled[f"c{position}"] = F.coalesce(own, F.when(lowest == F.max(given).over(together), lowest))
    return replace(table, rows=table.rows.withColumns(filled)) if filled else table
