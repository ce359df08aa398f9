"""Explain a pair's score, with the titles, words and shoppers behind it."""

from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from intentgc.config import KINDS, SIDES
from intentgc.dataset.views import FULL
from intentgc.dataset.vocabulary import FIELD
from intentgc.inference.attribution import Explainer
from intentgc.serving.published import Entry, PublishedRun

_SHOWN = 3


@dataclass(frozen=True)
class Explanation:
    item: Entry  # with the pair's score
    trend: float
    history: list[tuple[Entry, str]]  # an item, scored by what it adds, and what ties it to the target
    relations: list[tuple[str, float, str]]  # a relation, what it adds, and the neighbours through which


def explain(run: PublishedRun, user_id: str, item_id: str, most: int) -> Explanation:
    user, item, folder = run.require("user", user_id), run.require("item", item_id), run.files.model()
    vocabulary = folder.vocabulary()
    explainer = Explainer(folder.load(), vocabulary, run.store, folder.config())
    attribution = explainer.explain(user, item)
    strongest = sorted(attribution.history, key=lambda node: -attribution.history[node])[:most]
    items = [item, *strongest]
    events = run.rows("prepare", "events", pc.field("item").isin(items) & (pc.field("user") != user))
    shoppers = {node: set(events.filter(pc.field("item") == node)["user_id"].to_pylist()) for node in items}

    kinds = folder.config().fields("item")

    def ties(node: int) -> str:
        common = set(explainer.field_tokens(node)) & set(attribution.values)
        shared = sorted(common, key=lambda token: -attribution.values[token])
        by_field: dict[str, list[str]] = {}
        for row in vocabulary.table.take(np.array(shared, np.int64)).to_pylist():
            by_field.setdefault(row["feature"].removeprefix(FIELD), []).append(row["value"])
        parts = [f"{name}: {_few(KINDS[kinds[name]].describe_shared(values))}" for name, values in by_field.items()]
        if both := sorted(shoppers[node] & shoppers[item]):
            parts.append(f"shoppers of both: {_few(both)}")
        return "; ".join(parts)

    def through(name: str) -> str:
        side = SIDES[name.startswith("item-")]
        neighbors = run.store.neighbors(side, FULL)[name]
        if side == "user":
            users = run.entries(side, neighbors[user], neighbors[user])
            found = [entry.id for entry in users if entry.id in shoppers[item]]
            return f"neighbours who have it: {_few(found)}" if found else ""
        near = [node for node in attribution.history if node in neighbors[item] or item in neighbors[node]]
        return f"neighbour of: {_few([entry.id for entry in run.entries(side, near, near)])}" if near else ""

    entries = run.entries("item", strongest, [attribution.history[node] for node in strongest])
    relations = sorted(attribution.relations.items(), key=lambda pair: -pair[1])
    return Explanation(
        item=run.entries("item", [item], [attribution.score])[0],
        trend=attribution.trend,
        history=[(entry, ties(node)) for node, entry in zip(strongest, entries, strict=True)],
        relations=[(name, gain, through(name)) for name, gain in relations],
    )


def _few(values: list[str]) -> str:
    return ", ".join(values[:_SHOWN]) + (f" and {len(values) - _SHOWN} more" if len(values) > _SHOWN else "")
