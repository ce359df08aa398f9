"""Read what the model needs of some nodes from one view of the store. Ids here are the store's own."""

from dataclasses import dataclass

import numpy as np
import torch

from intentgc.config import SIDES, Config, Side
from intentgc.dataset.views import FOLDS, VALIDATION, count_scale, left_out
from intentgc.model.batch import History, Hop
from intentgc.model.trend import NEW_SIGNAL
from intentgc.node_store.store import Activity, NodeStore
from intentgc.node_store.weights import Rows
from intentgc.utils.compiled import compiled
from intentgc.utils.ragged import offsets_of, spans

_DAY = 86_400


@dataclass
class Events:
    items: Rows
    distances: np.ndarray
    ends: np.ndarray | None = None  # how many events each user had before the label, if these are the inputs of labels

    @classmethod
    def without_times(cls, items: np.ndarray) -> "Events":
        """One user's items, oldest first, each a basket of its own."""
        since = np.zeros((len(items), 2), np.float32)
        since[:, 0] = np.arange(len(items))[::-1]
        return cls(Rows(np.array([len(items)]), items, np.ones(len(items), np.float32)), np.log1p(since))

    def history(self, indices: np.ndarray | None = None) -> History:
        return History(self.items.pooling(indices), torch.from_numpy(self.distances))


@dataclass
class Neighborhoods:
    """The neighbours of some nodes, one relation after another."""

    neighbors: Rows
    rarity: np.ndarray

    def hop(self, own: np.ndarray, rows: np.ndarray | None = None, snapshot: torch.Tensor | None = None) -> Hop:
        """`own` and `rows` are the nodes' and the neighbours' rows. By default a neighbour's row is its id."""
        return Hop(torch.from_numpy(own), self.neighbors.pooling(rows), torch.from_numpy(self.rarity), snapshot)


class ViewReader:
    def __init__(self, store: NodeStore, view: int, config: Config, without: str | None = None) -> None:
        """`without` names a relation to switch off."""
        self.store, self.view, self.config, self._without = store, view, config, without
        self.activity = {side: store.activity(side, view) for side in SIDES}

    def tokens(self, side: Side, nodes: np.ndarray) -> Rows:
        return Rows.take(self.store.tokens(side, self.view), nodes)

    def user_tokens(self, users: np.ndarray, ends: np.ndarray | None, feature_of_token: np.ndarray) -> Rows:
        """With `ends`, values of event rows and of timed links count only if they came before the label's basket."""
        tokens = self.tokens("user", users)
        if ends is None or not self.store.files.has_token_times:
            return tokens
        since, kept = self.store.token_times(self.view).take(users), np.ones(len(tokens.ids), bool)
        of_view = spans(np.cumsum(tokens.lengths) - since.lengths, since.lengths)  # these stand last in a row
        kept[of_view] = since.values < np.repeat(self.store.histories.seconds_at(users, ends), since.lengths)
        return tokens.where(kept).mean_by_group(feature_of_token)

    def item_tokens(self, items: np.ndarray, is_id: np.ndarray, events: np.ndarray | None = None) -> Rows:
        """An id counts for less the fewer `events` its item has, by default in this view, and for nothing with none."""
        tokens, counts = self.tokens("item", items), (self.activity["item"].events if events is None else events)[items]
        tokens.scale(is_id, (counts / (counts + self.config.model.id_events)).astype(np.float32))
        return tokens

    def ends(self, users: np.ndarray) -> np.ndarray:
        """How far into each user's events this view goes."""
        histories = self.store.histories
        return (histories.items.lengths if self.view > VALIDATION else histories.trained)[users]

    def events(self, users: np.ndarray, ends: np.ndarray | None = None) -> Events:
        """The latest events before `ends`; or, without `ends`, the latest that this view holds."""
        histories = self.store.histories
        stops = self.ends(users) if ends is None else ends
        lengths = np.minimum(stops, self.config.model.history)
        places = spans(histories.items.starts[users] + stops - lengths, lengths)
        if ends is None and left_out(self.view) < FOLDS:
            kept = np.flatnonzero(histories.fold[places] != left_out(self.view))
            lengths, places = np.diff(np.searchsorted(kept, offsets_of(lengths))), places[kept]
        items = Rows(lengths, histories.items.values[places], histories.weight[places])
        return Events(items, distances(lengths, histories.seconds[places]), ends)

    def neighborhoods(self, side: Side, nodes: np.ndarray) -> Neighborhoods:
        parts = []
        for name, table in self.store.neighbors(side, self.view).items():
            found = Rows.take([table], nodes)
            if name == self._without:
                found = found.where(np.zeros(len(found.ids), bool))
            padded = self.config.model.aggregate == "padded"
            parts.append(found.padded_mean(nodes, self.config.translate.neighbors) if padded else found.weighted_mean())
        joined = Rows(
            *(np.concatenate([getattr(part, name) for part in parts]) for name in ("lengths", "ids", "weights"))
        )
        return Neighborhoods(joined, rarity(self.activity[side].events[nodes] * count_scale(self.view)))

    def signals(self, side: Side, nodes: np.ndarray) -> torch.Tensor:
        """The inputs of the trend."""
        activity = self.activity[side]
        return trend_signals(side, Activity(activity.events[nodes], activity.recent[nodes], activity.freshness[nodes]))


def rarity(events: np.ndarray) -> np.ndarray:
    return (1 / np.sqrt(1.0 + events)).astype(np.float32)


def trend_signals(side: Side, activity: Activity) -> torch.Tensor:
    events = activity.events
    if side == "item":
        columns = [*np.log(activity.recent.T + 0.5), np.log1p(events), NEW_SIGNAL * (events == 0)]
    else:
        columns = [np.ones(len(events)), np.exp((activity.freshness - 1) * 10), np.log1p(events) - 2]
    return torch.from_numpy(np.stack(columns, axis=1).astype(np.float32))


def distances(lengths: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """History.distances for packed histories. The events of one basket are equally far."""
    return np.log1p(_events_and_days_since(lengths, seconds))


@compiled
def _events_and_days_since(lengths: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    since, first, last = np.empty((len(seconds), 2), np.float32), 0, -1
    for length in lengths:
        last += length
        for event in range(first, last + 1):
            if event == last or seconds[event + 1] != seconds[event]:  # the basket ends here
                for inside in range(first, event + 1):
                    since[inside, 0] = last - (first + event) / 2
                    since[inside, 1] = (seconds[last] - seconds[event]) / _DAY
                first = event + 1
    return since
