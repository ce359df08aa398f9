"""Guess which columns hold the users, the items and the times."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import PurePosixPath

from intentgc.config.sources import Side
from intentgc.sources.columns import normalize_name
from intentgc.sources.guessing.profile import FileProfile, Profile

# Names of id columns, in order of preference: Amazon's 2023 catalogue lists parent_asin, not asin.
_NOUNS: dict[Side, list[str]] = {
    "user": [
        *("user", "customer", "household", "reviewer", "client", "member", "shopper", "buyer", "visitor"),
        *("account", "u", "用户"),
    ],
    "item": [
        *("parentasin", "item", "product", "sku", "asin", "stock", "article", "movie", "book", "track", "song"),
        *("goods", "商品"),
    ],
}
_ID_ENDINGS = ("id", "code", "key", "no", "number", "")
# Failing those, a name that ends so, as "Lineitem sku" does.
_LAST_WORDS: dict[Side, tuple[str, ...]] = {
    "user": ("userid", "customerid", "userpseudoid", "anonymousid", "email"),
    "item": ("productid", "sku"),
}
_TIME_NAME = re.compile("time|date|day|^ts$|created|when|at$|时间")


@dataclass(frozen=True)
class Guess:
    column: Profile
    why: str


@dataclass(frozen=True)
class EventColumns:
    user: Guess
    item: Guess
    time: Guess | None

    def of(self, side: Side) -> Guess:
        return self.user if side == "user" else self.item


def event_columns(file: FileProfile, by_position: bool, needs_time: bool) -> EventColumns | None:
    """Guess a file's user, item and time columns, or return None.

    With `by_position`, an id that is not found by name is taken from the first columns that could hold ids.
    """
    user, item, time = _named_id(file, "user"), _named_id(file, "item"), time_column(file)
    if time and by_position:
        taken = [guess.column.name for guess in (user, item, time) if guess]
        rest = (Guess(c, "by its position only") for c in file.columns if c.name not in taken and _could_be_id(c))
        user, item = user or next(rest, None), item or next(rest, None)
    return EventColumns(user, item, time) if user and item and (time or not needs_time) else None


def time_column(file: FileProfile) -> Guess | None:
    def is_named(column: Profile) -> bool:
        return bool(_TIME_NAME.search(normalize_name(column.name)))

    # Ids of ten digits read as times too.
    times = [c for c in file.columns if c.time_share > 0.8 and not normalize_name(c.name).endswith(("id", "asin"))]
    # Small numbers read as a spreadsheet's dates.
    times = [c for c in times if is_named(c) or not all(re.fullmatch(r"\d{5}", value) for value in c.values)]
    best = max(reversed(times), key=lambda c: (is_named(c), len(c.values), not c.date_orders, c.distinct), default=None)
    return Guess(best, "by its name and values" if is_named(best) else "by its values") if best else None


def id_column(file: FileProfile, side: Side, events: EventColumns) -> Guess | None:
    """The column of another file that holds the events' users or items."""
    known = events.of(side).column
    for column in file.columns:
        if normalize_name(column.name) == normalize_name(known.name) and not file.source.columns:
            return Guess(column, "named as in the events")
    stem = normalize_name(PurePosixPath(str(file.source.path)).name)
    plain = [column for column in file.columns if normalize_name(column.name) == "id"]
    is_hinted = any(noun in stem for noun in _NOUNS[side] if len(noun) > 1)
    named = _named_id(file, side)
    if not plain or not (is_hinted or named):
        return named
    own = Guess(plain[0], "by the file's name" if is_hinted else "by the ids it shares with the events")
    options = filter(None, (own, named) if is_hinted else (named, own))
    return max(options, key=lambda guess: len(set(guess.column.values) & set(known.values)))


def overlapping_id(file: FileProfile, events: EventColumns) -> tuple[Side, Guess] | None:
    """Find the column and side that share the most ids with the events, for a file whose names give no hint."""
    options = [
        (len(set(column.values) & set(events.of(side).column.values)), side, column)
        for side in _NOUNS
        for column in file.columns
        if column.distinct > 0.9 * len(column.cells)
    ]
    common, side, column = max(options, key=lambda option: option[0], default=(0, None, None))
    return (side, Guess(column, "by the ids it shares with the events")) if common and side and column else None


def _named_id(file: FileProfile, side: Side) -> Guess | None:
    columns = {normalize_name(column.name): column for column in file.columns if column.values}
    names: Sequence[str] = [noun + ending for noun in _NOUNS[side] for ending in _ID_ENDINGS]
    # A bare "stock" is a quantity.
    found = [name for name in names if name in columns and name != "stock"]
    found += [name for ending in _LAST_WORDS[side] for name in columns if name.endswith(ending)]
    return Guess(columns[found[0]], "by its name") if found else None


def _could_be_id(column: Profile) -> bool:
    return column.distinct > 1 and not any(re.search(r"\s|^\d+[.,]\d*[1-9]", value) for value in column.values)
