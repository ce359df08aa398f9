"""Settings of the stages. The defaults are `recipe: default`."""

from typing import Literal

from pydantic import Field, PositiveInt

from intentgc.config.base import Section


class Features(Section):
    max_vocabulary: int = Field(200_000, ge=1, description="Most values kept for one attribute or link.")
    min_count: int = Field(2, ge=1, description="A value on fewer nodes than this shares the unknown slot.")
    max_item_ids: int = Field(1_000_000, ge=0, description="Most items that get an embedding of their own.")
    max_values: int = Field(
        64, ge=1, description="Most values of one attribute or link used as a node's features."
    )


class Validation(Section):
    split: Literal["per_user", "overall"] = Field(
        "per_user", description="Hold out the latest events of each user, or the latest of all."
    )
    share: float = Field(0.1, gt=0, le=0.5, description="Share of the events held out.")
    users: int = Field(5000, ge=1, description="Most users scored for early stopping.")
    items: int = Field(50_000, ge=100, description="Most items ranked for early stopping.")


class Translate(Section):
    neighbors: int = Field(10, ge=1, le=1000, description="Neighbours kept for a node under each relation.")
    max_degree: int = Field(20_000, ge=2, description="An auxiliary node is dropped at this degree.")
    similarity: Literal["count", "cosine"] = Field(
        "count", description="Shared auxiliary nodes, or their IDF-weighted cosine."
    )
    block_memory_mb: int = Field(
        512, ge=1, description="Memory that one block of the product aims to stay in."
    )


class Model(Section):
    width: int = Field(128, ge=2, description="Width of a node's input vector.")
    features: Literal["sum", "concat"] = Field(
        "sum", description="Sum features from one shared table, or concatenate each tower's own."
    )
    history: int = Field(30, ge=1, description="Latest events pooled into a user's features.")
    history_decay: float = Field(0.7, ge=0, description="An event weighs (1 + age in events) ** -decay.")
    layers: int = Field(1, ge=0, le=4, description="Convolution layers in each tower.")
    filters: int = Field(3, ge=1, description="Local filters in a layer.")
    activation: Literal["relu", "none"] = Field("none", description="Activation in the convolution.")
    dense: tuple[PositiveInt, PositiveInt, PositiveInt] = Field(
        (256, 256, 128), description="Widths of the three dense layers; the last is the embedding's."
    )
    start: Literal["identity", "random"] = Field(
        "identity", description="Start as the identity, with a residual head, or from random weights."
    )
    network_std: float = Field(0.8, gt=0, description="Deviation of the network's weights at a random start.")
    embedding_std: float = Field(0.05, gt=0, description="Deviation of the initial feature embeddings.")
    score: Literal["cosine", "dot"] = Field("cosine", description="How a user and an item are compared.")
    dropout: float = Field(0.2, ge=0, lt=1, description="Dropout on tokens and on the user vector.")


class Train(Section):
    loss: Literal["softmax", "triplet"] = Field(
        "softmax", description="Sampled softmax, or the paper's loss."
    )
    negatives: int = Field(2048, ge=1, description="Negatives for a batch (softmax) or an example (triplet).")
    negative_category: Literal["leaf", "root"] = Field(
        "leaf", description="Level of the category that triplet negatives come from."
    )
    temperature: float = Field(0.1, gt=0, description="Temperature of the softmax.")
    margin: float = Field(0.3, gt=0, description="Margin of the triplet loss.")
    optimizer: Literal["adam", "momentum"] = Field("adam", description="Adam, or SGD with momentum.")
    learning_rate: float = Field(3e-3, gt=0, description="Learning rate.")
    momentum: float = Field(0.01, ge=0, lt=1, description="Momentum of SGD.")
    batch_size: int = Field(1024, ge=1, description="Examples in a step, over all processes.")
    epochs: int = Field(20, ge=1, description="Most passes over the examples.")
    patience: int = Field(2, ge=1, description="Epochs without a better validation score before stopping.")
    max_steps: int | None = Field(None, ge=2, description="Budget of steps for the whole of training.")
    max_minutes: float | None = Field(None, gt=0, description="Budget of time for the whole of training.")
    processes: int = Field(1, ge=1, description="DDP ranks.")
    place: Literal["auto", "driver", "executors"] = Field(
        "auto", description="Where the ranks run; `auto` is the driver when Spark is local."
    )
    device: Literal["auto", "cpu", "gpu"] = Field("auto", description="`auto` uses GPUs where present.")
    threads: int | None = Field(
        None, ge=1, description="Threads of a rank; by default its share of the cores."
    )


class Recommend(Section):
    k: int = Field(100, ge=1, description="Items in a user's list.")
    exclude_seen: bool = Field(True, description="Leave out the items that a user already has.")
    similar: int = Field(20, ge=1, description="Similar items kept for an item.")
    exact_below: int = Field(
        100_000, ge=0, description="Catalogues of this size or more use approximate search."
    )
    recall: float = Field(0.95, gt=0, le=1, description="Recall that approximate search is tuned to reach.")
    index_memory_mb: int = Field(2048, ge=1, description="The item index is sharded above this size.")


class Evaluate(Section):
    gap: int = Field(0, ge=0, description="Days between the run date and the first scored event.")
    horizon: int | None = Field(None, ge=1, description="Days of events scored; all if unset.")
    k: int = Field(10, ge=1, description="Cut-off of Recall, NDCG, hit rate and coverage.")
    max_users: int = Field(
        100_000, ge=1, description="Most users scored; more are sampled by a hash of the id."
    )
