"""What an executor does with the values of a range of nodes: it packs them into a row of tokens for each node and view.

A row has node, tokens, weights and since. The weights make a feature the mean of its values, except that a vector's are
its coordinates. `since` is as in `dataset.attributes`. Tokens that all views share are stored once, under EVERY_VIEW.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum

import numpy as np
import pandas as pd
import pyarrow as pa

from intentgc.config import Config, Side
from intentgc.dataset.views import EVERY_VIEW, VIEWS, count_scale, whole_of
from intentgc.dataset.vocabulary import ITEM_EVENTS, LEVELS, USER_EVENTS, VISITOR_EVENTS, Vocabulary
from intentgc.storage.node_files import read_node_rows, save_node_rows
from intentgc.storage.paths import StoragePath
from intentgc.utils.ragged import Ragged, positions_in_rows
from intentgc.utils.ranges import Ranges

_PROFILE_VALUES = 3
# What a token has unless its value says otherwise. A weight of NaN stands for an equal share.
_DEFAULTS = {"order": 0.0, "since": -math.inf, "held": True, "weight": math.nan}


class Kind(IntEnum):
    """Which views store a value."""

    FIXED = 0  # all
    TIMED = 1  # those that hold it
    # A view also stores a user's links of its left-out fold, with weight 0, and an example reads those that came before
    # its label. Without them, links would hardly be trained on a log whose baskets are large enough to span the folds.
    LINK = 2
    VISIT = 3  # a value of one of an item's users: those in which it is among the commonest


@dataclass(frozen=True)
class TokenFiles:
    ranges: dict[Side, Ranges]
    activity: StoragePath  # is read
    tokens: StoragePath  # is written


@dataclass(frozen=True)
class Packer:
    files: TokenFiles
    firsts: np.ndarray  # each feature's first token
    levels: dict[str, np.ndarray]  # for each feature that is a count, the token of each level
    most: int  # tokens of one feature that a node keeps

    @classmethod
    def of(cls, vocabulary: Vocabulary, config: Config, files: TokenFiles) -> "Packer":
        levels = {}
        for feature in (USER_EVENTS, ITEM_EVENTS, VISITOR_EVENTS) if config.features.behaviour else ():
            tokens = vocabulary.tokens_of(feature)
            by_value = dict(zip(vocabulary.table["value"].take(tokens).to_pylist(), tokens, strict=True))
            levels[feature] = np.array([by_value[level] for level in LEVELS])
        firsts = np.flatnonzero(np.diff(vocabulary.feature_of_token, prepend=-1))
        return cls(files, firsts, levels, config.features.max_values)

    def save(self, values: pa.Table, side: Side, part: int) -> None:
        """`values` has node, token, kind, order, since and views; for vectors a weight, and for visits a value_hash."""

        def of_kind(*kinds: Kind) -> pd.DataFrame:
            return values.filter(np.isin(values["kind"].fill_null(-1).to_numpy(), kinds)).to_pandas()

        folder = self.files.tokens / f"side={side}"
        self._save([of_kind(Kind.FIXED)], folder / f"view={EVERY_VIEW}")
        timed, profiles = of_kind(Kind.TIMED, Kind.LINK), self._commonest(of_kind(Kind.VISIT))
        for view in VIEWS:
            held, in_whole = (timed.views.to_numpy() >> one & 1 == 1 for one in (view, whole_of(view)))
            stored = timed.assign(held=held)[held | (in_whole & (timed.kind == Kind.LINK))]
            counts = self._counts(side, self.files.ranges[side][part], view)
            self._save([stored, *profiles.get(view, ()), *counts], folder / f"view={view}")

    def _commonest(self, visits: pd.DataFrame) -> dict[int, list[pd.DataFrame]]:
        """For each view, the commonest values of each attribute among an item's users. Ties follow the values' hash."""
        if visits.empty:
            return {}
        keys, hashes = self._keys(visits.node.to_numpy(), visits.token.to_numpy()), visits.value_hash.to_numpy()
        order = np.lexsort((hashes, keys))
        starts = np.flatnonzero(np.append(True, (np.diff(keys[order]) != 0) | (np.diff(hashes[order]) != 0)))
        views, distinct, found = visits.views.to_numpy()[order], order[starts], {}
        groups = np.cumsum(np.diff(keys[distinct], prepend=-1) != 0)
        for view in VIEWS:
            counts = np.add.reduceat(views >> view & 1, starts)
            ranked = np.argsort((groups << 32) - counts, kind="stable")
            kept = ranked[(positions_in_rows(np.bincount(groups)) < _PROFILE_VALUES) & (counts[ranked] > 0)]
            found[view] = [visits[["node", "token"]].iloc[distinct[kept]]]
        return found

    def _counts(self, side: Side, nodes: range, view: int) -> Iterator[pd.DataFrame]:
        """The tokens of a view's activity, on a log scale."""
        folder = self.files.activity / f"side={side}" / f"view={view}"
        for rows in read_node_rows(folder, ["events", "visitor_events"], nodes) if self.levels else ():
            events = rows["events"].to_numpy() * count_scale(view)
            of_items = {ITEM_EVENTS: events, VISITOR_EVENTS: rows["visitor_events"].to_numpy()}
            for feature, counts in (of_items if side == "item" else {USER_EVENTS: events}).items():
                level = np.minimum(np.log2(1 + counts).astype(int), len(LEVELS) - 1)
                yield pd.DataFrame({"node": rows["node"].to_numpy(), "token": self.levels[feature][level]})

    def _save(self, parts: list[pd.DataFrame], folder: StoragePath) -> None:
        def column(name: str, kind: type) -> np.ndarray:
            default = _DEFAULTS.get(name, 0)
            filled = (part[name].fillna(default) if name in part else np.full(len(part), default) for part in parts)
            return np.concatenate([np.asarray(one, kind) for one in filled])

        node, token, since = column("node", np.int32), column("token", np.int32), column("since", float)
        keys, held = self._keys(node, token), column("held", bool)
        counts = np.unique(keys, return_counts=True)[1]
        kept = np.lexsort((held, since, token, column("order", float), keys))[positions_in_rows(counts) < self.most]
        features = np.repeat(np.arange(len(counts)), np.minimum(counts, self.most))
        shares = held[kept] / np.maximum(np.bincount(features, held[kept]), 1)[features]
        given = column("weight", np.float32)[kept]
        weights = np.where(np.isnan(given), shares, given).astype(np.float32)
        nodes, lengths = np.unique(node[kept], return_counts=True)
        lists = {"tokens": token[kept], "weights": weights, "since": since[kept]}
        columns = {name: Ragged.from_lengths(lengths, values).to_arrow() for name, values in lists.items()}
        save_node_rows(pa.table({"node": nodes, **columns}), folder)

    def _keys(self, nodes: np.ndarray, tokens: np.ndarray) -> np.ndarray:
        """A number for each pair of a node and a feature."""
        return nodes.astype(np.int64) * len(self.firsts) + np.searchsorted(self.firsts, tokens, "right") - 1
