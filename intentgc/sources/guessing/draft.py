"""Write the guesses as a config with comments."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from typing import get_args

import yaml
from pyspark.sql import SparkSession

from intentgc.config import SIDES, Side
from intentgc.config.kinds import LinkKind
from intentgc.config.sources import Attribute, Source
from intentgc.errors import InputError
from intentgc.sources.columns import normalize_name
from intentgc.sources.expressions import quoted
from intentgc.sources.guessing.kinds import describes, guess_attribute
from intentgc.sources.guessing.profile import FILE_KEY, FileProfile, Profile, profile_file
from intentgc.sources.guessing.roles import EventColumns, Guess, event_columns, id_column, overlapping_id, time_column
from intentgc.utils.filesystems import is_uri

_HEAD = "# Guessed from the files' first rows. Read it through, then try it with `intentgc check`."
_TAIL = """\
# timezone: UTC  # of times that name none
# window: 365  # days of history to learn from
# output: intentgc-output
"""
_RATING = re.compile("^(rating|overall|stars|score)$")
_TYPE = re.compile("type|event|behaviou?r|action|^column")
_MOST_TYPES = 8


@dataclass
class Draft:
    """A config being written. `names` are the attributes and links taken on each side."""

    folder: Path
    lines: list[str] = field(default_factory=list)
    names: dict[Side, set[str]] = field(default_factory=lambda: {side: {*SIDES} for side in SIDES})

    def add(self, depth: int, key: str, value: object = None, note: str = "", off: bool = False) -> None:
        entry = f"{_yaml(key)}:" + ("" if value is None else f" {_yaml(value)}")
        self.lines.append("  " * depth + "# " * off + entry + (f"  # {_one_line(note)}" if note else ""))

    def note(self, depth: int, text: str) -> None:
        self.lines.append("  " * depth + f"# {_one_line(text)}")

    def source(self, depth: int, file: FileProfile) -> None:
        path = str(file.source.path)
        self.add(depth, "path", path.removeprefix(f"{self.folder}{os.sep}"))
        if file.source.encoding:
            self.add(depth, "encoding", file.source.encoding)
        if file.source.columns:
            self.add(depth, "columns", file.source.columns, "the file seems to have no header")

    def column(self, depth: int, key: str, guess: Guess) -> None:
        self.add(depth, key, guess.column.name, f"{guess.why}; {_example(guess.column)}")
        if key == "time" and (orders := guess.column.date_orders):
            is_open = len(orders) > 1
            note = f"CHOOSE: the dates seen fit {' and '.join(orders)}" if is_open else "the only order that fits"
            self.add(depth, "time_format", orders[0], note, off=is_open)

    def claim(self, side: Side, name: str) -> str:
        while name in self.names[side]:
            name += "_"
        self.names[side].add(name)
        return name

    def attributes(self, key: str, side: Side, columns: Sequence[Profile]) -> None:
        # The first text attribute is shown as the title.
        ordered = sorted(columns, key=lambda column: not normalize_name(column.name).endswith(("title", "name")))
        names = [column.name for column in columns]
        guesses = [(column, guess_attribute(column, side, names)) for column in ordered]
        if key != "attributes":
            misplaced = f"a vector must be in a file of {side}s"
            guesses = [(column, misplaced if guess == Attribute(kind="vector") else guess) for column, guess in guesses]
        if any(isinstance(guess, Attribute) for _, guess in guesses):
            self.add(1, key)
        for column, guess in guesses:
            if isinstance(guess, str):
                self.note(2, f"{column.name} is left out: {guess}")
                continue
            name = self.claim(side, column.name)
            entry = guess.model_dump(exclude_defaults=True) | ({"column": column.name} if name != column.name else {})
            self.add(2, name, entry if len(entry) > 1 else guess.kind, _example(column))


def draft_config(spark: SparkSession, paths: Sequence[str], folder: Path, encoding: str | None = None) -> str:
    """The text of a config that is to be saved in `folder`."""
    files = [_profile(spark, path, encoding) for path in paths]
    log, events = _find_events(files)
    draft = Draft(folder.absolute(), [_HEAD])
    described: dict[Side, tuple[FileProfile, Guess]] = {}
    linking = []
    for file in (file for file in files if file is not log):
        ids = {side: guess for side in SIDES if (guess := id_column(file, side, events))}
        ids = ids or dict(filter(None, [overlapping_id(file, events)]))
        listed = [side for side, guess in ids.items() if guess.column.distinct > 0.7 * len(guess.column.values)]
        if listed and (len(ids) == 1 or not time_column(file)) and listed[0] not in described:
            described[listed[0]] = (file, ids[listed[0]])
        else:
            linking.append((file, ids))
    _write_events(draft, log, events, sides_without_source=[side for side in SIDES if side not in described])
    for side, (file, guess) in described.items():
        draft.add(0, f"{side}s")
        draft.source(1, file)
        draft.column(1, "id", guess)
        if len(guess.column.values) < 0.99 * len(guess.column.cells):
            draft.add(1, "where", f"{_sql(guess.column.name)} is not null", "many rows have no id")
        draft.attributes("attributes", side, _others(file, guess))
    _write_links(draft, linking)
    return "\n".join([*draft.lines, _TAIL])


def _profile(spark: SparkSession, path: str, encoding: str | None) -> FileProfile:
    try:
        return profile_file(spark, Source(path=path if is_uri(path) else str(Path(path).absolute()), encoding=encoding))
    except InputError as error:
        message = str(error).replace(f"{FILE_KEY}.encoding", "--encoding").replace(f" ({FILE_KEY}.path)", "")
        raise InputError(message) from None


def _find_events(files: Sequence[FileProfile]) -> tuple[FileProfile, EventColumns]:
    for by_position, needs_time in ((False, True), (True, True), (False, False)):
        found = [(file, columns) for file in files if (columns := event_columns(file, by_position, needs_time))]
        if found:
            return found[0] if len(found) == 1 else max(found, key=lambda pair: pair[0].part.rows.count())
    seen = [f"  {file.source.path}: {', '.join(column.name for column in file.columns)}" for file in files]
    raise InputError("\n".join(["No file has events: rows with a user and an item. Their columns:", *seen]))


def _write_events(draft: Draft, file: FileProfile, events: EventColumns, sides_without_source: Sequence[Side]) -> None:
    draft.add(0, "interactions")
    draft.source(1, file)
    for key, guess in vars(events).items():
        if guess:
            draft.column(1, key, guess)
        else:
            draft.note(1, "No column of times was found, so the events have no order")
    user, rest = events.user.column, _others(file, *vars(events).values())
    has_guests = "0" in user.values and _is_shared_by_guests(user, file)
    if has_guests:  # null is left out too
        draft.add(1, "where", f"{_sql(user.name)} != '0'", "0 seems to stand for every guest")
    elif has_guests := len(user.values) < 0.99 * len(user.cells):
        draft.add(1, "where", f"{_sql(user.name)} is not null", "many rows have no user")
    for column in rest:
        name = normalize_name(column.name)
        if _RATING.search(name) and column.number_share > 0.9 and not has_guests:
            draft.add(1, "where", f"{_sql(column.name)} >= 4", "to count only good ratings", off=True)
        elif _TYPE.search(name) and 1 < column.distinct <= _MOST_TYPES and column.number_share == 0:
            draft.add(1, "type", column.name, "to weigh or leave out some types of event", off=True)
            draft.add(1, "weights", dict.fromkeys(sorted(column.values), 1), off=True)
    for side in reversed(sides_without_source):
        constant = [column for column in rest if describes(column, events.of(side).column)]
        draft.attributes(f"{side}_attributes", side, constant)
        rest = [column for column in rest if column not in constant]
    if rest:
        draft.note(1, f"Not used: {', '.join(column.name for column in rest)}")


def _is_shared_by_guests(user: Profile, file: FileProfile) -> bool:
    """Whether the user 0 is WooCommerce's guest, or has far more rows than the others."""
    counts = Counter(user.values)
    is_order = any(normalize_name(column.name) in ("orderid", "orderitemid", "ordernumber") for column in file.columns)
    return is_order or counts["0"] >= max(10, 0.05 * counts.total(), 3 * median(counts.values()))


def _write_links(draft: Draft, files: Sequence[tuple[FileProfile, dict[Side, Guess]]]) -> None:
    is_first = True
    for file, ids in files:
        time = time_column(file)
        guesses = [(column, guess_attribute(column)) for column in _others(file, time, *ids.values())]
        usable = [(c, a) for c, a in guesses if isinstance(a, Attribute) and a.kind in get_args(LinkKind)]
        if not (ids and usable):
            draft.note(0, f"{file.source.path} is left out: it links no user or item to a word or label")
            continue
        if is_first:
            draft.add(0, "links")
        is_first, (value, attribute) = False, usable[0]
        for side, guess in ids.items():
            draft.add(1, draft.claim(side, f"{side}_{value.name}" if len(ids) > 1 else value.name))
            draft.source(2, file)
            draft.column(2, side, guess)
            draft.add(2, "value", value.name, _example(value))
            for key, setting in attribute.model_dump(exclude_defaults=True).items():
                draft.add(2, key, setting)
            if time:
                draft.column(2, "time", time)


def _others(file: FileProfile, *guesses: Guess | None) -> list[Profile]:
    taken = {guess.column.name for guess in guesses if guess}
    return [column for column in file.columns if column.name not in taken]


def _example(column: Profile) -> str:
    return f"such as {column.values[0][:40]}" if column.values else "empty"


def _sql(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z]\w*", name, re.ASCII) and name.lower() != "user" else quoted(name)


def _yaml(value: object) -> str:
    """On one line, and quoted wherever YAML would take it for something else."""
    is_odd = not str(value).isprintable() or "\\n" in repr(value)
    style = '"' if is_odd else None
    text = yaml.safe_dump(
        [value], default_flow_style=True, default_style=style, allow_unicode=True, width=2**30, sort_keys=False
    )
    return text.strip()[1:-1]


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
