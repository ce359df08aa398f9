"""Views: the subsets of events that graphs and behavioural features are built from.

Neighbours built from an event give it away, because they were chosen for sharing it. So every
training example reads a view that does not hold its label. User-item pairs are hashed into folds,
and view f holds the training events outside fold f.
"""

from dataclasses import dataclass

from intentgc.config import SIDES, Config, Side, relation_name

FOLDS = 2
VALIDATION = FOLDS  # every event but the held-out slice
FULL = FOLDS + 1  # every event
VIEWS = (*range(FOLDS), VALIDATION, FULL)
EVERY_VIEW = -1  # marks stored rows that no view changes

# Of an item's recent counts. As shares of all events, they suit a week of clicks and a decade of reviews alike.
HALF_LIVES = (0.01, 0.04, 0.16)
TRENDING_HALF_LIFE = 1  # its place in HALF_LIVES


@dataclass(frozen=True)
class Relation:
    number: int
    side: Side
    via: str
    changes: bool  # with the view: whether events or timed links feed it

    @property
    def name(self) -> str:
        return relation_name(self.side, self.via)

    @property
    def views(self) -> tuple[int, ...]:
        """The views that it has a neighbour table for."""
        return VIEWS if self.changes else (EVERY_VIEW,)


def through_items(config: Config, side: Side, via: str) -> bool:
    """Whether users reach the auxiliary nodes through the attributes of their items."""
    return side == "user" and config.attributes("item").get(via, "number") != "number"


def plan_relations(config: Config) -> list[Relation]:
    relations: list[Relation] = []
    for side in SIDES:
        for via in config.auxiliaries(side):
            link = config.links.get(via)
            timed = link is not None and link.side == side and link.time is not None
            relations.append(
                Relation(len(relations), side, via, via in SIDES or timed or through_items(config, side, via))
            )
    return relations
