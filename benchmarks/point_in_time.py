"""Whether training inputs should be cut at the time of the label, measured on a split of a training file.

The product gives every label the activity counts and the neighbours' histories of a whole view, which also holds
later events. This trains the same model with those inputs as they were at the time, and scores it on later events.
The folder holds config.yaml and train.csv.gz (user_id, item_id, timestamp).
"""

import argparse
import tempfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import ndcg_at_10, read_pairs, report

import intentgc
from intentgc.config import SIDES
from intentgc.dataset.views import FULL, VALIDATION, VIEWS
from intentgc.dataset.vocabulary import ITEM_EVENTS, USER_EVENTS, VISITOR_EVENTS, Vocabulary
from intentgc.experiments.trials import Trial
from intentgc.model.dual import DualIntentNet
from intentgc.node_store.reader import ViewReader, rarity
from intentgc.node_store.store import NodeStore
from intentgc.spark.session import session_for
from intentgc.training.distributed import DistributedContext
from intentgc.training.loop import Trainer
from intentgc.training.objectives import Objective
from intentgc.utils.ragged import positions_in_rows, spans

PERIODS = 32  # a batch comes from one period, and sees items and neighbours as they were at its start
CUTS = ("none", "user", "everything")


class Timeline:
    """All events in flat arrays, and the counts before any time."""

    def __init__(self, store: NodeStore, vocabulary: Vocabulary) -> None:
        histories, self.sizes = store.histories, store.sizes
        places = spans(histories.items.starts, histories.items.lengths)
        self.users, self.items = histories.items.row_ids(), histories.items.values[places]
        self.seconds, self.is_first = histories.seconds[places], histories.is_first[places]
        self.trained = positions_in_rows(histories.items.lengths) < histories.trained[self.users]
        self.starts = np.quantile(self.seconds, np.arange(PERIODS) / PERIODS, method="lower")
        self.firsts_before = np.cumsum(histories.is_first) - histories.is_first
        rows = enumerate(vocabulary.table.to_pylist())
        tokens = {(row["feature"], row["value"]): token for token, row in rows}
        self.levels = {
            feature: np.array([tokens[feature, str(level)] for level in range(32)])
            for feature in (ITEM_EVENTS, USER_EVENTS, VISITOR_EVENTS)
        }
        self.counts = cache(self._counts)

    def _counts(self, period: int, with_slice: bool) -> dict[str, np.ndarray]:
        earlier = (self.seconds < self.starts[period]) & (self.trained | with_slice)
        users, items = self.users[earlier & self.is_first], self.items[earlier & self.is_first]
        of_user, of_item = (
            np.bincount(ids, minlength=self.sizes[s]) for s, ids in zip(SIDES, (users, items), strict=True)
        )
        return {
            USER_EVENTS: of_user,
            ITEM_EVENTS: of_item,
            VISITOR_EVENTS: np.bincount(items, of_user[users], len(of_item)) / np.maximum(of_item, 1),
            "ends": np.bincount(self.users[earlier], minlength=len(of_user)),
        }


class CutReader(ViewReader):
    """`counts` replace those of the view, if given. The examples' own users count the events before their label."""

    def __init__(self, objective, view, examples, counts) -> None:
        super().__init__(objective.store, view, objective.config)
        self.timeline, self.counts, self.users = objective.timeline, counts, examples.users
        starts, before = self.store.histories.items.starts[self.users], self.timeline.firsts_before
        self.of_users = before[starts + examples.ends] - before[starts]

    def tokens(self, side, nodes):
        tokens = super().tokens(side, nodes)
        counts = {USER_EVENTS: self.of_users} if nodes is self.users else {}
        for feature in [USER_EVENTS] if side == "user" else [ITEM_EVENTS, VISITOR_EVENTS]:
            if feature not in counts and self.counts:
                counts[feature] = self.counts[feature][nodes]
        for feature, values in counts.items():
            levels = self.timeline.levels[feature]
            places = np.flatnonzero((tokens.values >= levels.min()) & (tokens.values <= levels.max()))
            owners = tokens.row_ids()[places]
            tokens.values[places] = levels[np.log2(1 + values[owners]).astype(int)]
            tokens.weights[places] *= values[owners] > 0
        return tokens

    def history(self, users, ends=None, hidden=None):
        return super().history(users, self.counts["ends"][users] if ends is None and self.counts else ends, hidden)

    def neighborhoods(self, side, nodes):
        found = super().neighborhoods(side, nodes)
        if side == "user":
            return found._replace(rarity=rarity(self.of_users))
        return found._replace(rarity=rarity(self.counts[ITEM_EVENTS][nodes])) if self.counts else found


def trainer_with(cut: str, model, store, vocabulary, config) -> Trainer:
    line, everything = Timeline(store, vocabulary), cut == "everything"

    class CutObjective(Objective):
        timeline = line

        def embed(self, examples, items, random, hidden=None):
            period, view = divmod(int(examples.views[0]), len(VIEWS))
            counts = line.counts(period, view > VALIDATION) if everything else None
            reader = CutReader(self, view, examples, counts)
            item_events, snapshot = (counts[ITEM_EVENTS], None) if counts else (self.item_events, self.snapshot)
            history = reader.history(examples.users, examples.ends, hidden)
            batch = self.builder.build(reader, examples.users, history, items, item_events, random, snapshot)
            return reader, *self.model(batch)

    class CutTrainer(Trainer):
        def feed(self, learned):
            plain = super().feed(learned)

            def by_period(shard, users):
                examples = plain.examples(shard, users)
                seconds = shard.histories.seconds_at(examples.users, examples.ends)
                periods = (np.searchsorted(line.starts, seconds, "right") - 1) * everything
                return replace(examples, views=examples.views + len(VIEWS) * periods)

            return replace(plain, examples=by_period)

    trainer = CutTrainer(model, store, vocabulary, config, DistributedContext())
    if cut != "none":
        plain = trainer.objective
        trainer.objective = CutObjective(*(getattr(plain, name) for name in plain.__dataclass_fields__))
    return trainer


@torch.no_grad()
def top_ten(trainer: Trainer, ids: dict[str, np.ndarray]) -> pd.DataFrame:
    model, store = trainer.model.eval(), trainer.objective.store
    reader, builder = ViewReader(store, FULL, trainer.config), trainer.objective.builder
    items = np.arange(store.sizes["item"])
    item_vectors = torch.from_numpy(builder.embed(model, reader, "item", items))
    parts = []
    for users in np.array_split(np.arange(store.sizes["user"]), store.sizes["user"] // 4096 + 1):
        vectors = torch.from_numpy(builder.embed(model, reader, "user", users))
        scores, seen = vectors @ item_vectors.T, store.histories.before(users, reader.ends(users))
        scores[seen.row_ids(), seen.values] = -torch.inf
        parts.append(scores.topk(10).indices.numpy().ravel())
    ranks = np.tile(np.arange(1, 11), store.sizes["user"])
    return pd.DataFrame(
        {"user_id": ids["user"].repeat(10), "item_id": ids["item"][np.concatenate(parts)], "rank": ranks}
    )


def split(events: pd.DataFrame, by: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    seconds = events.timestamp.astype(float)
    later = seconds >= (seconds.groupby(events.user_id).transform("max") if by == "user" else seconds.quantile(0.9))
    train, test = events[~later], events[later][["user_id", "item_id"]].drop_duplicates()
    test = test.merge(train, how="left").query("timestamp.isna()")[["user_id", "item_id"]]
    return train, test[test.user_id.isin(train.user_id)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--output", type=Path, required=True)
    parser.add_argument("--split", choices=["user", "time"], default="time", help="each user's last, or the last tenth")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--cuts", nargs="+", choices=CUTS, default=CUTS)
    arguments = parser.parse_args()
    output = arguments.output.absolute()
    output.mkdir(parents=True, exist_ok=True)
    train, test = split(read_pairs(arguments.folder / "train.csv.gz"), arguments.split)
    train.to_csv(output / "train.csv", index=False)
    settings = [f"interactions.path={output}/train.csv", "paths.enabled=false"]
    config = intentgc.load_config(arguments.folder / "config.yaml", settings, str(output))
    with session_for({}, None) as spark:
        files = Trial.prepared(spark, config, None, None).translated().files
    nodes = pd.read_parquet(str(files.of("prepare") / "nodes")).sort_values("node")
    ids = {side: nodes[nodes.side == side].node_id.to_numpy() for side in SIDES}
    vocabulary, scores = Vocabulary.load(files.of("prepare") / "vocabulary.parquet"), {}
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    with tempfile.TemporaryDirectory() as scratch:
        for cut in arguments.cuts:
            for seed in arguments.seeds:
                seeded, store = intentgc.load_config(config, [f"seed={seed}"]), NodeStore(files.store(), Path(scratch))
                torch.manual_seed(seed)
                trainer = trainer_with(cut, DualIntentNet(seeded, vocabulary), store, vocabulary, seeded)
                trainer.train()
                scores.setdefault(cut, []).append(ndcg_at_10(top_ten(trainer, ids), test))
    report({"set": arguments.folder.name, "ndcg@10": {cut: np.mean(s) for cut, s in scores.items()}, "seeds": scores})


if __name__ == "__main__":
    main()
