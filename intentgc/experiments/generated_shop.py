"""A generated shop with planted tastes and a heavy tail, for the demo, the tests and the benchmarks.

Items fall into small niches. A niche has its own brands, shop, properties and words, which each of its
items shows only in part. A user likes two niches, and mostly buys and searches within them.
"""

import datetime as dt
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import yaml

from intentgc.config import load_config
from intentgc.config.assignment import CONTROL
from intentgc.errors import InputError
from intentgc.utils.ragged import matrix_to_arrow, positions_in_rows

FIRST_DAY = dt.date(2025, 3, 1)
DAYS = 60
LATER_DAYS = 14
_ITEMS_IN_A_NICHE = 25
_GIANT_BRAND, _BOT_EVENTS, _LONGEST_TITLE = 19_999, 100_000, 5000
_PRODUCTS = {
    "Home": ["lamp", "rug", "kettle", "blanket", "vase"],
    "Outdoors": ["tent", "stove", "backpack", "lantern", "hammock"],
    "Clothing": ["jacket", "scarf", "boots", "shirt", "hat"],
    "Hobbies": ["puzzle", "easel", "kite", "ukulele", "telescope"],
}
_SYLLABLES = [consonant + vowel for consonant in "bdfgklmnprstvz" for vowel in "aeiou"]
_HEADER = "# A generated shop.\n"
_SIZES = ["S", "M", "L"]
_DAY = 86_400 * 10**6  # in microseconds
_RETURNED_CLOTHING, _RETURNED_OTHERS = 0.12, 0.02

CONFIG: dict[str, Any] = {
    "interactions": {"path": "events.parquet", "user": "user_id", "item": "item_id", "time": "time"},
    "items": {
        "path": "items.parquet",
        "id": "item_id",
        "attributes": {
            "title": "text",
            "brand": "label",
            "shop": "label",
            "properties": "labels",
            "categories": "hierarchy",
            "price": "number",
        },
    },
    "users": {"path": "users.parquet", "id": "user_id", "attributes": {"age": "number", "city": "label"}},
    "links": {
        "query": {"path": "searches.parquet", "user": "user_id", "value": "query", "kind": "text", "time": "time"}
    },
}
_WITH_ORDERS = {
    "interactions": CONFIG["interactions"] | {"order": "order_id", "quantity": "quantity", "price": "price"},
    "items": CONFIG["items"] | {"parent": "product_id"},
}
_PLACEMENTS: dict[str, dict[str, Any]] = {
    "home": {"kind": "for_you", "k": 12, "where": "in_stock", "cap": {"attribute": "brand", "most": 3}},
    "product": {"kind": "similar", "k": 6, "where": "in_stock AND price <= 1.5 * anchor.price"},
    "cart": {"kind": "bought_together", "k": 5, "where": "in_stock"},
    "again": {"kind": "buy_again", "k": 5, "where": "in_stock"},
    "email": {"kind": "for_you", "k": 4, "where": "in_stock", "rotate": 28},
    "campaign": {"kind": "audience", "k": 100, "where": "array_contains(categories, 'tent')"},
}


def generate_shop(
    folder: str | Path,
    events: int = 20_000,
    seed: int = 0,
    output: str | None = None,
    extremes: bool = False,
    items: int | None = None,
    orders: bool = False,
    placements: bool = False,
) -> Path:
    """Write a shop of `events` events and a tenth as many users, and return its config file.

    It has about so many `items`, by default a twentieth of the events. `extremes` adds a brand just under the default
    cap on degrees, a bot, and an item with thousands of words. With `orders`, the events are units sold, which are
    gathered into orders with prices and some returns, and clothing comes in sizes. `placements` implies
    `orders`, lets customers order a product again, and adds named lists to the config.
    """
    orders = orders or placements
    shop = _Shop(events, items or events // 20, np.random.default_rng(seed))
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    tables = {"items": shop.items(), "users": shop.users(), "events": shop.events(), "searches": shop.searches()}
    if extremes:
        tables |= {"items": shop.with_extreme_items(tables["items"]), "events": shop.with_bot(tables["events"])}
    if orders:
        tables |= {
            "items": shop.with_sizes(tables["items"]),
            "events": shop.as_orders(tables["events"], tables["items"], repeats=placements),
        }
    for name, table in tables.items():
        pq.write_table(table, folder / f"{name}.parquet", row_group_size=250_000)
    config = CONFIG | (_WITH_ORDERS if orders else {}) | ({"output": output} if output else {})
    if placements:
        has_tents = shop.niches > len(_PRODUCTS["Home"])  # a small shop has only the first products
        for_lamps = {"campaign": _PLACEMENTS["campaign"] | {"where": "array_contains(categories, 'lamp')"}}
        config |= {"lists": _PLACEMENTS | ({} if has_tents else for_lamps)}
    (folder / "config.yaml").write_text(_HEADER + yaml.safe_dump(config, sort_keys=False))
    return folder / "config.yaml"


def is_generated_shop(folder: Path) -> bool:
    return (folder / "config.yaml").exists() and (folder / "config.yaml").read_bytes().startswith(_HEADER.encode())


def generate_later_orders(folder: Path, lift: float, seed: int = 0) -> tuple[dt.date, dt.date]:
    """Add the orders of the days after a generated shop's last, in place of any such. Returns the first and last day.

    Users keep their own pace, but those outside the variant `control` of the first list that has one order more often
    by `lift`. What the lists hold plays no part. Half of the baskets repeat the user's own, and half are anyone's.
    """
    config = load_config(folder / "config.yaml")
    tests = (one.assignment(name) for name, one in config.lists.items() if CONTROL in one.variants)
    if (assignment := next(tests, None)) is None or not config.interactions.order:
        raise InputError(f"{folder / 'config.yaml'} needs orders, and a list with a variant named {CONTROL}.")
    first, random = FIRST_DAY + dt.timedelta(DAYS), np.random.default_rng(seed)
    start, events = pd.Timestamp(first, tz="UTC"), pq.read_table(folder / "events.parquet")
    events = events.filter(pc.less(events["time"], pa.scalar(start, events["time"].type)))
    lines = events.to_pandas().query("quantity > 0")
    orders = lines.drop_duplicates("order_id")
    is_lifted = orders.user_id.map(assignment.variant_of) != CONTROL
    later = orders.loc[orders.index.repeat(random.poisson(LATER_DAYS / DAYS * (1 + lift * is_lifted)))]
    count = len(later)
    baskets = {
        "user_id": later.user_id.to_numpy(),
        "like": np.where(random.random(count) < 0.5, later.order_id, random.choice(orders.order_id, count)),
        "order_id": [f"later{number}" for number in range(count)],
        "time": start + pd.to_timedelta(random.integers(LATER_DAYS * 86_400, size=count), "s"),
    }
    contents = lines[["order_id", "item_id", "quantity", "price"]].rename(columns={"order_id": "like"})
    added = pa.Table.from_pandas(pd.DataFrame(baskets).merge(contents, on="like"), events.schema, preserve_index=False)
    pq.write_table(pa.concat_tables([events, added.sort_by("time")]), folder / "events.parquet", row_group_size=250_000)
    return first, first + dt.timedelta(LATER_DAYS - 1)


class _Shop:
    def __init__(self, events: int, items: int, random: np.random.Generator) -> None:
        self.random = random
        self.event_count = events
        self.user_count = max(10, events // 10)
        self.niches = max(2, items // _ITEMS_IN_A_NICHE)
        self.item_count = self.niches * _ITEMS_IN_A_NICHE
        self.tastes = self._heavy_tailed(self.niches, (self.user_count, 2), 0.3)

    def items(self) -> pa.Table:
        niche = np.arange(self.item_count) // _ITEMS_IN_A_NICHE
        paths = [(department, product) for department, products in _PRODUCTS.items() for product in products]
        department, product = (np.array(level)[niche % len(paths)] for level in zip(*paths, strict=True))
        brand = pc.utf8_capitalize(_words(self._of_niche(niche, 3, 0.7), 1))
        common_word = _words(self._heavy_tailed(self.item_count // 5, self.item_count, 0.8), 2)
        niche_words = [_words(self._of_niche(niche, 8, 0.7), 3) for _ in range(2)]
        properties = np.stack([self._of_niche(niche, 6, 0.6) for _ in range(2)], axis=1)
        offsets = np.arange(self.item_count + 1, dtype=np.int32) * 2
        return pa.table(
            {
                "item_id": _ids("i", np.arange(self.item_count)),
                "title": pc.binary_join_element_wise(*niche_words, common_word, pa.array(product), " "),
                "brand": brand,
                "shop": _ids("shop-", self._of_niche(niche, 2, 0.6)),
                "properties": pa.ListArray.from_arrays(offsets, _words(properties.ravel(), 4)),
                "categories": matrix_to_arrow(np.stack([department, product], 1).astype(object)),
                "price": np.exp(2 + niche % 7 / 3 + self.random.normal(0, 0.3, self.item_count)).round(2),
                "in_stock": self.random.random(self.item_count) < 0.9,
            }
        )

    def users(self) -> pa.Table:
        return pa.table(
            {
                "user_id": _ids("u", np.arange(self.user_count)),
                "age": (20 + self.tastes[:, 0] % 7 * 7 + self.random.integers(10, size=self.user_count)),
                "city": pc.utf8_capitalize(_words(self._of_niche(self.tastes[:, 0], 1, 0.3), 5)),
            }
        )

    def events(self) -> pa.Table:
        users, niche = self._visits(self.event_count)
        items = niche * _ITEMS_IN_A_NICHE + self._heavy_tailed(_ITEMS_IN_A_NICHE, len(users), 0.8)
        return pa.table({"user_id": _ids("u", users), "item_id": _ids("i", items), "time": self._times(len(users))})

    def searches(self) -> pa.Table:
        users, niche = self._visits(self.event_count // 5)
        query = _words(self._of_niche(niche, 8, 0.9), 3)
        return pa.table({"user_id": _ids("u", users), "query": query, "time": self._times(len(users))})

    def with_extreme_items(self, items: pa.Table) -> pa.Table:
        shuffled = self.random.permutation(self.item_count)
        brand = pc.if_else(shuffled < min(_GIANT_BRAND, self.item_count // 2), "Giant", items["brand"])
        words = _words(self.random.permutation(self.niches * 8)[:_LONGEST_TITLE], 3).to_pylist()
        # Not if_else, which would reserve room for the long title in every row.
        title = pc.replace_with_mask(
            items["title"].combine_chunks(), pa.array(shuffled == self.item_count - 1), pa.array([" ".join(words)])
        )
        for name, column in (("brand", brand), ("title", title)):
            items = items.set_column(items.column_names.index(name), name, column)
        return items

    def with_bot(self, events: pa.Table) -> pa.Table:
        count = min(_BOT_EVENTS, self.event_count // 10)
        items = _ids("i", self.random.integers(self.item_count, size=count))
        of_bot = pa.table([pa.repeat("bot", count), items, self._times(count)], schema=events.schema)
        return pa.concat_tables([events, of_bot])

    def with_sizes(self, products: pa.Table) -> pa.Table:
        """Give each piece of clothing a row for each size. All rows name their product."""
        counts = np.where(_is_clothing(products), len(_SIZES), 1)
        rows = products.take(np.repeat(np.arange(len(products)), counts))
        items = rows.set_column(0, "item_id", _variant_ids(rows, positions_in_rows(counts)))
        items = items.drop_columns("in_stock").append_column("in_stock", pa.array(self.random.random(len(rows)) < 0.9))
        return items.add_column(1, "product_id", rows["item_id"])

    def as_orders(self, events: pa.Table, products: pa.Table, repeats: bool) -> pa.Table:
        """Make one line of a user's events with one product, and one order of their lines of a week.

        With `repeats`, the events of different weeks stay different lines.
        """
        users = pc.index_in(events["user_id"], events["user_id"].unique()).to_numpy().astype(np.int64)
        numbers = pc.index_in(events["item_id"], products["item_id"].combine_chunks()).to_numpy()
        times, pairs = events["time"].cast("int64").to_numpy(), users * len(products) + numbers
        if repeats:
            pairs = pairs * DAYS + (times - times.min()) // (7 * _DAY)
        _, kept, units = np.unique(pairs, return_index=True, return_counts=True)
        users, bought, times = users[kept], products.take(numbers[kept]), times[kept]
        weeks = (times - times.min()) // (7 * _DAY)
        _, firsts, orders = np.unique(users * DAYS + weeks, return_index=True, return_inverse=True)
        lines = {
            "user_id": events["user_id"].take(kept),
            "item_id": _variant_ids(bought, users % len(_SIZES)),
            "time": pa.array(times[firsts][orders], events["time"].type),
            "order_id": _ids("o", orders),
            "quantity": units,
            "price": bought["price"],
        }
        later = times[firsts][orders] + self.random.integers(2 * _DAY, 14 * _DAY, len(kept)) // 10**6 * 10**6
        chance = np.where(_is_clothing(bought), _RETURNED_CLOTHING, _RETURNED_OTHERS)
        is_returned = (self.random.random(len(kept)) < chance) & (later <= times.max())
        returns = {"time": pa.array(later, events["time"].type), "order_id": _ids("r", orders), "quantity": -units}
        return pa.concat_tables([pa.table(lines), pa.table(lines | returns).filter(is_returned)]).sort_by("time")

    def _visits(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Draw users and the niche that each visits: mostly their first taste, sometimes their second, at times any."""
        users = self._heavy_tailed(self.user_count, count, 0.4)
        liked = self.tastes[users, (self.random.random(count) < 0.3).astype(int)]
        return users, np.where(self.random.random(count) < 0.8, liked, self._heavy_tailed(self.niches, count, 0.5))

    def _of_niche(self, niche: np.ndarray, values: int, loyalty: float) -> np.ndarray:
        """Draw one of each niche's `values` values. With probability 1 - loyalty, draw from a random niche instead."""
        stray = self.random.random(len(niche)) >= loyalty
        source = np.where(stray, self.random.integers(self.niches, size=len(niche)), niche)
        return source * values + self.random.integers(values, size=len(niche))

    def _heavy_tailed(self, choices: int, shape: int | tuple[int, int], exponent: float) -> np.ndarray:
        weights = np.arange(1, choices + 1) ** -exponent
        return self.random.choice(choices, size=shape, p=weights / weights.sum())

    def _times(self, count: int) -> pa.Array:
        start = dt.datetime.combine(FIRST_DAY, dt.time(), dt.UTC).timestamp()
        seconds = int(start) + self.random.integers(DAYS * 86_400, size=count)
        return pa.array(seconds * 1_000_000, pa.timestamp("us", "UTC"))


def _is_clothing(products: pa.Table) -> np.ndarray:
    return pc.equal(pc.list_element(products["categories"], 0), "Clothing").to_numpy()


def _variant_ids(products: pa.Table, sizes: np.ndarray) -> pa.Array:
    sized = pc.binary_join_element_wise(products["item_id"], pa.array(_SIZES).take(sizes), "-")
    return pc.if_else(_is_clothing(products), sized, products["item_id"])


def _ids(prefix: str, numbers: np.ndarray) -> pa.Array:
    return pc.binary_join_element_wise(prefix, pa.array(numbers).cast(pa.string()), "")


def _words(numbers: np.ndarray, family: int) -> pa.Array:
    """A pronounceable word for each number; each family has its own words."""
    base = len(_SYLLABLES)
    length = max(2, int(np.ceil(np.log(numbers.max() + 2) / np.log(base))))
    scrambled = (numbers * 7919 + family * 1009) % base**length  # a prime, so no two numbers get the same word
    syllables = [pa.array(_SYLLABLES).take(scrambled // base**digit % base) for digit in range(length)]
    return pc.binary_join_element_wise(*syllables, "xnlrsm"[family], "")
