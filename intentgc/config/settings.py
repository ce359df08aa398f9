"""Settings of the stages. The defaults are `recipe: default`."""

import math
from typing import Literal

from pydantic import Field, PositiveInt

from intentgc.config.base import Section
from intentgc.config.sources import Source, UserList

# An item's trend features: its log count under each of three half-lives, its plain log count, and whether it is new.
TREND_WIDTH = 5


class Features(Section):
    max_vocabulary: int = Field(200_000, ge=1, description="Most values kept for one attribute or link.")
    min_count: int = Field(2, ge=1, description="A value on fewer nodes than this shares the unknown slot.")
    max_item_ids: int = Field(1_000_000, ge=0, description="Most items that get an embedding of their own.")
    max_values: int = Field(64, ge=1, description="Most values of one attribute or link in a node's features.")
    behaviour: bool = Field(True, description="Add item counts, visitors' profiles and user activity.")
    shard_users: int = Field(100_000, ge=10, description="Most users in a shard, which a rank holds in memory.")


class Validation(Section):
    latest_share: float = Field(0.1, ge=0, le=0.5, description="Hold out this share of events, the latest overall.")
    user_share: float = Field(0.25, ge=0, le=1, description="Also hold out the latest basket of this share of users.")
    users: int = Field(5000, ge=1, description="Most users scored for early stopping.")
    items: int = Field(50_000, ge=100, description="Most items ranked for early stopping.")


class Translate(Section):
    neighbors: int = Field(10, ge=1, le=1000, description="Neighbours kept for a node under each relation.")
    max_degree: int = Field(20_000, ge=2, description="An auxiliary node is dropped at this degree.")
    similarity: Literal["count", "cosine", "walk"] = Field(
        "count", description="Shared auxiliary nodes, their IDF-weighted cosine, or the chance of a walk through them."
    )
    block_memory_mb: int = Field(1024, ge=1, description="Memory that one task of the product aims to stay in.")
    max_pairs: float = Field(1e14, gt=0, description="Translation is refused if it would compare more pairs.")
    select_relations: bool = Field(
        True, description="If `relations` is unset, drop the user relations that add nothing on validation."
    )


class Paths(Section):
    enabled: bool = Field(True, description="Add the scores of graph paths to the towers', if that wins on validation.")
    neighbors: int = Field(50, ge=1, le=1000, description="Neighbours of an item that paths follow, for each relation.")
    walks: int = Field(200, ge=0, le=1000, description="Items that walks through users reach from an item; 0 for none.")
    rank: int = Field(64, ge=0, le=512, description="Factors of an item that stand in for weaker paths; 0 for none.")
    candidates: int = Field(20, ge=0, le=1000, description="Candidates that each relation adds to the towers'.")


class Model(Section):
    width: int = Field(128, ge=2, description="Width of a node's input vector.")
    features: Literal["sum", "concat"] = Field(
        "sum", description="Sum features from one shared table, or concatenate each tower's own."
    )
    id_events: float = Field(20, gt=0, description="Events at which an item's id embedding counts for half.")
    history: int = Field(64, ge=1, description="Latest events pooled into a user's features.")
    history_decay: float | Literal["learned"] = Field(
        "learned", description="An event weighs (1 + age in events) ** -decay."
    )
    encoder: Literal["auto", "decay", "attention"] = Field(
        "auto", description="Pool a history by decay, or add attention; `auto` adds it if that wins on validation."
    )
    layers: int = Field(1, ge=0, le=4, description="Convolution layers in each tower.")
    convolution: Literal["vector", "bit"] = Field("vector", description="IntentNet's, or GraphSage's.")
    filters: int = Field(3, ge=1, description="Local filters in a layer.")
    activation: Literal["relu", "none"] = Field("none", description="Activation in the convolution.")
    aggregate: Literal["weighted", "padded"] = Field(
        "weighted", description="Weigh neighbours by similarity, or take the paper's mean over a padded list."
    )
    gate: bool = Field(True, description="Let filters depend on how few events a node has.")
    reach: bool = Field(True, description="Also convolve the items of a user's history, in the user tower.")
    dense: tuple[PositiveInt, PositiveInt, PositiveInt] = Field(
        (256, 256, 128), description="Widths of the three dense layers; the last is the embedding's."
    )
    start: Literal["identity", "random"] = Field(
        "identity", description="Start as the identity, with a residual head, or from random weights."
    )
    network_std: float = Field(0.8, gt=0, description="Deviation of the network's weights at a random start.")
    embedding_std: float = Field(0.05, gt=0, description="Deviation of the initial feature embeddings.")
    score: Literal["cosine", "dot"] = Field("cosine", description="How a user and an item are compared.")
    trend: bool = Field(True, description="Add recent popularity to the score, with weights fitted on validation.")
    new_item_boost: float = Field(
        1.0, description="Added to the logit of an item with no events, once the trend is fitted."
    )
    dropout: float = Field(0.2, ge=0, lt=1, description="Dropout on tokens and on the user vector.")

    @property
    def embedding_width(self) -> int:
        return self.dense[-1] + (TREND_WIDTH if self.trend else 0)


class Train(Section):
    loss: Literal["softmax", "triplet"] = Field("softmax", description="Sampled softmax, or the paper's loss.")
    negatives: int = Field(1024, ge=1, description="Negatives for a batch (softmax) or an example (triplet).")
    negative_category: Literal["leaf", "root"] = Field(
        "leaf", description="Level of the category that triplet negatives come from."
    )
    temperature: float = Field(0.1, gt=0, description="Temperature of the softmax.")
    margin: float = Field(0.3, gt=0, description="Margin of the triplet loss.")
    optimizer: Literal["adam", "momentum"] = Field("adam", description="Adam, or SGD with momentum.")
    learning_rate: float = Field(6e-3, gt=0, description="Learning rate of the embedding tables.")
    momentum: float = Field(0.01, ge=0, lt=1, description="Momentum of SGD.")
    batch_size: int = Field(1024, ge=1, description="Examples in a step, over all processes; see `scale_batch`.")
    scale_batch: bool = Field(
        True, description="Raise the batch and the learning rate for several ranks; off if `batch_size` is set."
    )
    run_length: int | None = Field(
        None,
        ge=1,
        description="A user's labels that a softmax batch takes in a row; by default more if histories are long.",
    )
    epochs: int = Field(20, ge=1, description="Most epochs before early stopping ends.")
    patience: int = Field(1, ge=1, description="Fewest epochs without a clearly better score before stopping.")
    final_epochs: float | None = Field(
        None, ge=0, description="Epochs after early stopping, with the validation slice; by default 3.5 to 6."
    )
    recency: float = Field(5.0, ge=0, description="Extra weight of the newest examples, as a multiple of the oldest's.")
    trend_floor: float = Field(
        0.002, ge=0, description="Labels less likely than this barely count when the trend is fitted."
    )
    through_users: bool = Field(False, description="Send gradients into the features of neighbouring users.")
    through_items_below: int | None = Field(
        25_000, ge=0, description="The same for neighbouring items, in catalogues under this size; in all if unset."
    )
    snapshot_memory_mb: int = Field(
        4096, ge=0, description="Neighbours that get no gradients are read from a snapshot, if it fits in this."
    )
    max_steps: int | None = Field(None, ge=2, description="Budget of steps for the whole of training.")
    max_minutes: float | None = Field(None, gt=0, description="Budget of time for the whole of training.")
    warm_start: bool = Field(False, description="Start from the published model of the latest earlier date.")
    precision: Literal["auto", "float32"] = Field(
        "auto", description="`auto` multiplies matrices in bfloat16 where the processor has it."
    )
    processes: int = Field(1, ge=1, description="Ranks that train in parallel.")
    place: Literal["auto", "driver", "executors"] = Field(
        "auto", description="Where the ranks run; `auto` is the driver for one rank, or if Spark is local."
    )
    allow_unencrypted: bool = Field(
        False, description="Train on a cluster that has TLS, although the traffic between ranks is not encrypted."
    )
    device: Literal["auto", "cpu", "gpu"] = Field("auto", description="`auto` uses GPUs where present.")
    threads: int | None = Field(None, ge=1, description="Threads of a rank; by default its share of the cores.")
    checkpoint_seconds: float = Field(120, ge=0, description="Time between checkpoints.")

    @property
    def category_levels(self) -> tuple[str, ...]:
        """The category levels that a triplet negative is drawn from, in the order in which they are tried."""
        return ("leaf", "root") if self.negative_category == "leaf" else ("root",)


class ItemList(Source):
    item: str = Field(description="Column of item ids.")


class DenyList(ItemList):
    user: str | None = Field(None, description="Column of user ids, to deny items to those users only.")


class Cap(Section):
    attribute: str = Field(description="A label or hierarchy attribute of items; of a hierarchy, its leaf.")
    most: int = Field(ge=1, description="Most items in a list that share a value of it.")


class Recommend(Section):
    k: int = Field(100, ge=1, description="Items in a user's list.")
    exclude_seen: bool = Field(True, description="Leave out the items that a user already has.")
    seen_window: int | None = Field(
        None, ge=1, description="Days after which a user's own item may be listed again; never if unset."
    )
    where: str | None = Field(None, description="SQL over the catalogue's own columns: which items may be listed.")
    catalogue_only: bool | None = Field(
        None, description="List only items that the catalogue has; if unset, unless it lacks most of the events' items."
    )
    allow: ItemList | None = Field(None, description="Only these items may be listed.")
    deny: DenyList | None = Field(None, description="These items may not be listed.")
    cap: Cap | None = Field(None, description="A limit on items of one brand or category in a list.")
    users: UserList | None = Field(None, description="Make lists for these users only.")
    similar_items: int = Field(20, ge=0, description="Similar items kept for an item.")
    similar_users: int = Field(0, ge=0, description="Similar users kept for a user.")
    exact_below: int = Field(100_000, ge=0, description="Catalogues of this size or more use approximate search.")
    recall: float = Field(0.95, gt=0, le=1, description="Recall that approximate search is tuned to reach.")
    index_memory_mb: int = Field(512, ge=1, description="An index is built in shards of this size.")

    @property
    def seen_seconds(self) -> float:
        """How long an event keeps its item out of the user's list."""
        return (self.seen_window or math.inf) * 86_400 if self.exclude_seen else 0

    @property
    def allows_repeats(self) -> bool:
        return self.seen_seconds < math.inf


class Evaluate(Section):
    gap: int = Field(0, ge=0, description="Days between the run date and the first scored event.")
    horizon: int | None = Field(None, ge=1, description="Days of events scored; all if unset.")
    k: int = Field(10, ge=1, le=1000, description="Cut-off of Recall, NDCG, hit rate and coverage.")
    max_users: int = Field(25_000, ge=1, description="Most users scored; of more, a fixed random sample is.")


class Gate(Section):
    min_events_ratio: float = Field(
        0.5,
        ge=0,
        description="Refuse to publish with fewer items or rows of a source than this share of the last run's.",
    )
    min_users_ratio: float = Field(0.7, ge=0, description="The same for the users who have a list.")
    min_fullness_ratio: float = Field(0.7, ge=0, description="The same for the share of places that are filled.")
    min_coverage_ratio: float = Field(0.5, ge=0, description="The same for the distinct items in all lists.")
    max_fallback_rise: float = Field(
        0.2, ge=0, description="Refuse to publish if the share of lists of trending items rises by more than this."
    )
    min_quality_ratio: float = Field(
        0.5, ge=0, description="Refuse to publish with a validation NDCG below this share of the last run's."
    )
    max_event_age_days: float | None = Field(
        None,
        gt=0,
        description="Refuse to publish if the newest event is older than this; if unset, warn past two days.",
    )


class Tracking(Section):
    uri: str | None = Field(None, description="MLflow tracking URI; by default MLflow's own.")
    experiment: str = Field(
        "intentgc", description="MLflow experiment. On Databricks, a plain name goes under /Shared."
    )
