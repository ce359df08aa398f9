"""The training loop. It trains until validation stops improving, calibrates, and then trains on all events."""

import logging
import math
import time
from collections import deque
from dataclasses import dataclass, replace

import numpy as np
import torch

from intentgc.config import Config
from intentgc.config.settings import Train
from intentgc.dataset.views import FOLDS, FULL, VALIDATION, walks_kept, without_fold
from intentgc.dataset.vocabulary import Vocabulary
from intentgc.errors import InputError, TrainingDiverged
from intentgc.model.dual import DualIntentNet
from intentgc.model.precision import Weights, storage_type
from intentgc.node_store.store import NodeStore
from intentgc.storage.paths import StoragePath
from intentgc.training.batches import BatchBuilder
from intentgc.training.checkpoint import Progress, load_checkpoint, save_checkpoint
from intentgc.training.distributed import DistributedContext
from intentgc.training.examples import Examples, examples_of
from intentgc.training.feed import Feed
from intentgc.training.history_shape import (
    BASKETS,
    HAS_ATTENTION,
    INHERITED,
    WITH_ATTENTION,
    WITHOUT_ATTENTION,
    HistoryShape,
)
from intentgc.training.objectives import Objective
from intentgc.training.optimizers import RowOptimizer
from intentgc.training.snapshot import Snapshot
from intentgc.training.stopping import MIN_GAIN, MIN_GAIN_BESIDE_PATHS, StoppingRules, cut_epoch
from intentgc.training.validation import Validator
from intentgc.utils.progress import Meter

log = logging.getLogger(__name__)

_SHORTEST_EPOCH = 25  # steps; validation scores closer together than this differ mostly by noise
_WARM_UP = 10
_DECAY = 1.5  # the rate falls to nothing over the last 1 / _DECAY of the last phase
_WARM_SHARE = 0.3  # of the last phase, which is all that a warm start runs
_SLICE_WEIGHT = 2  # the validation slice is the newest data, and has not been trained on yet
_FIRST_PHASE_SHARE = 0.7  # of a budget
_STEPS_TIMED = 200
_FEWEST_SCALED_STEPS = 32  # in an epoch; a batch grows only while that many remain


@dataclass(frozen=True)
class Trained:
    weights: Weights
    validation_weights: Weights  # before the model saw the labels of the validation slice
    progress: Progress


class Trainer:
    """Trains one rank. A step depends only on the seed and its number, so a resumed run equals an unbroken one."""

    def __init__(
        self,
        model: DualIntentNet,
        store: NodeStore,
        vocabulary: Vocabulary,
        config: Config,
        context: DistributedContext,
        checkpoint: StoragePath | None = None,
        warm_since: float | None = None,
    ) -> None:
        """`warm_since` says that the model has already learned from the events before that time."""
        self.model, self.config, self.settings = model.to(context.device), config, config.train
        self.context, self.checkpoint, self.warm = context, checkpoint, warm_since is not None
        self.optimizer = RowOptimizer(model, config.train)
        self.progress, self.best = Progress(), _copy(model.state_dict())
        self._resume()
        store = store.shard(0)

        builder = BatchBuilder(store, config, vocabulary)
        snapshot = Snapshot(model, store, config, vocabulary, context)
        self.objective = Objective(model, store, builder, config, VALIDATION, context.device, snapshot)
        self._step_seconds = deque[float](maxlen=_STEPS_TIMED)
        # The first shard is a random sample, so it tells how many examples all have.
        sample, shards = self._examples(store, np.arange(store.sizes["user"]), False), store.files.shards.count
        if not len(sample):
            raise InputError(
                f"None of the {store.sizes['user']:,} users in the first shard has an event, so there is nothing to "
                "validate on. Raise features.shard_users."
            )
        self._histories = HistoryShape.of(sample, store.histories, config)
        self.validator = Validator(self.objective, context, warm_since, by_next=self._histories.is_sequence)
        self._can_hold_out = not sample.held_out.all()
        in_an_epoch = shards * min(len(sample), self._histories.examples_of_a_user * store.sizes["user"])
        in_an_epoch = cut_epoch(self.settings, in_an_epoch)
        self.batch_size, self.learning_rate = scaled_for_ranks(self.settings, context.size, in_an_epoch)
        # A batch comes from one fold of one shard, however few examples that has.
        visits = FOLDS * math.ceil(shards / context.size)
        self.epoch = max(_SHORTEST_EPOCH, visits, math.ceil(in_an_epoch / self.batch_size))
        paths_lead = config.histories_are_sets and walks_kept(config) > 0
        self._stopping = StoppingRules(self.settings, self.epoch, shards * len(sample) / self.batch_size, paths_lead)
        self._clock = self._saved = time.monotonic()

    def train(self) -> Trained:
        if self.progress.final_start is None:
            if not self.warm and self._can_hold_out:
                self._train_with_early_stopping()
                if self._attention_is_worth_trying():
                    self._add_attention()
                    self._train_with_early_stopping()
            self._calibrate()
        self._train_on_all_events()
        if self._step_seconds:
            self.progress.step_seconds = float(np.median(self._step_seconds)) + self.objective.snapshot.seconds_a_step
        if len(self.validator.examples):
            # The model has now seen the slice, so this score is too high. The gate uses it only to catch a collapse.
            self.progress.figures["final_ndcg@10"] = self.validator.scores()["ndcg@10"]
        weights = {name: tensor.cpu() for name, tensor in self.model.state_dict().items()}
        return Trained(weights, self.best, self.progress)

    def _train_with_early_stopping(self) -> None:
        feed, progress = self.feed(VALIDATION), self.progress
        objective = self._begin_phase(VALIDATION)
        start = progress.trial_start or 0
        limit = min(start + self.settings.epochs * self.epoch, self._step_budget() * _FIRST_PHASE_SHARE)
        with Meter("train", math.ceil(limit), "steps", progress.step) as meter:
            done = progress.step >= limit or self._stopping.has_stalled(progress)
            while not done:
                self._step(objective, feed, min(1, (progress.step - start + 1) / _WARM_UP))
                meter.advance()
                done = progress.step >= limit or self._seconds_left(_FIRST_PHASE_SHARE) <= 0
                if done or progress.step % self.epoch == 0:
                    self._validate()
                    done = done or self._stopping.has_stalled(progress)
                self._save_when_due()

    def _attention_is_worth_trying(self) -> bool:
        progress = self.progress
        if self.config.model.encoder != "auto" or progress.trial_start is not None:
            return False
        has_steps = progress.step + self.epoch <= self._step_budget() * _FIRST_PHASE_SHARE
        has_budget = has_steps and self._seconds_left(_FIRST_PHASE_SHARE) > 0
        return has_budget and self._histories.is_sequence and len(self.validator.examples) > 0

    def _add_attention(self) -> None:
        """Go on from the best model so far. That stays the best, unless attention clearly beats it."""
        progress = self.progress
        log.info("Trying attention, since histories are long")
        self.model.restore(self.best)
        torch.manual_seed(self.config.seed)
        self.model.set_attention(True)
        self.optimizer = RowOptimizer(self.model, self.settings)
        self.objective.take_snapshot()
        progress.trial_start = progress.gained_at = progress.step
        progress.figures[WITHOUT_ATTENTION] = progress.best_score
        progress.best_score *= MIN_GAIN

    def _validate(self) -> None:
        progress = self.progress
        steps = progress.step - (progress.curve[-1]["step"] if progress.curve else 0)
        point = {"step": progress.step, "epoch": progress.step / self.epoch, "loss": progress.loss_sum / steps}
        # With nothing to validate on, each epoch scores higher than the last.
        score = float(MIN_GAIN_BESIDE_PATHS ** (2 * len(progress.curve)))
        if len(self.validator.examples):
            point |= self.validator.scores()
            score = self.context.broadcast(point["ndcg@100"])  # steadier than at 10
        progress.curve.append(point)
        progress.loss_sum = 0.0
        if self._stopping.is_clear_gain(score, progress):
            progress.gained_at = progress.step
        if score > progress.best_score:
            progress.best_score, progress.best_step = score, progress.step
            self._keep_as_best()
        quality = f", validation NDCG@10 {point['ndcg@10']:.4f}" if "ndcg@10" in point else ""
        log.info("epoch %.3g: loss %.3f%s", point["epoch"], point["loss"], quality)

    def _keep_as_best(self) -> None:
        for name, tensor in self.model.state_dict().items():
            # In place, since a table can be large, unless its values have outgrown their type.
            kept = self.best[name] if name in self.best else torch.empty_like(tensor, device="cpu")
            self.best[name] = kept.to(storage_type(name, tensor)).copy_(tensor)

    def _calibrate(self) -> None:
        """Restore the best weights, calibrate them on validation, and choose the length of the last phase."""
        progress, step_seconds = self.progress, self.progress.seconds / max(1, self.progress.step)
        self.model.restore(self.best)
        if progress.trial_start is not None:
            tried = (point["ndcg@100"] for point in progress.curve if point["step"] > progress.trial_start)
            progress.figures[WITH_ATTENTION] = max(tried)
        progress.figures[HAS_ATTENTION] = float(self.model.attention is not None)
        progress.figures |= {INHERITED: float(self.warm), BASKETS: self._histories.baskets}
        if len(self.validator.examples):
            if self.model.trend is not None and not self.warm:
                self.validator.calibrate(self.config.seed)
            progress.figures |= {f"validation_{name}": value for name, value in self.validator.scores().items()}
            progress.figures["validation_users"] = len(self.validator.users)
            progress.figures |= {f"importance/{n}": v for n, v in self.validator.relation_importance().items()}
            self._keep_as_best()
        wanted = self._stopping.final_epochs(progress) * self.epoch * (_WARM_SHARE if self.warm else 1)
        seconds = self._seconds_left(1.0)
        affordable = max(1, seconds / max(step_seconds, 1e-3))
        progress.final_start, progress.final_seconds = progress.step, seconds if 0 < seconds < math.inf else None
        progress.final_steps = int(self.context.broadcast(min(wanted, self._step_budget() - progress.step, affordable)))

    def _train_on_all_events(self) -> None:
        progress = self.progress
        assert progress.final_start is not None
        if self.model.trend is not None and (self.warm or len(self.validator.examples)):
            for weight in self.model.calibration_parameters().values():
                weight.requires_grad_(False)  # they stay as they were fitted on validation
        feed, objective, end = self.feed(FULL), self._begin_phase(FULL), progress.final_start + progress.final_steps
        with Meter("train on all events", progress.final_steps, "steps", progress.step - progress.final_start) as meter:
            while progress.step < end:
                # The phase ends with its steps or with its time, and the rate falls towards whichever is nearer.
                left = (end - progress.step) / progress.final_steps
                if progress.final_seconds:
                    left = min(left, max(0, self._seconds_left(1.0)) / progress.final_seconds)
                self._step(objective, feed, min(1, (progress.step + 1) / _WARM_UP, _DECAY * left))
                meter.advance()
                self._save_when_due()
                if self._seconds_left(1.0) <= 0:
                    break

    def _begin_phase(self, learned: int) -> Objective:
        self.objective.store.release()  # the views of the phase before
        self.context.copy_first(self.model)
        return replace(self.objective, learned=learned)

    def _step(self, objective: Objective, feed: Feed, rate: float) -> None:
        step = self.progress.step
        random = np.random.default_rng([self.config.seed, self.context.rank, step, 1])
        torch.manual_seed(int(random.integers(2**62)))
        store, stream = feed.at(step)
        objective.store = store
        if self._snapshot_is_due():
            objective.take_snapshot()
        elif objective.snapshot.store is not store:
            objective.snapshot.take_users(store, objective.learned)
        started = time.monotonic()
        self.model.train()
        loss = objective(*stream.draw(step), random)
        if not math.isfinite(value := loss.item()):
            raise TrainingDiverged(f"The loss is {value} at step {step}. Lower train.learning_rate.")
        loss.backward()
        self.context.average_gradients(self.model, in_16_bits=self.settings.precision == "auto")
        self.optimizer.step(step - (self.progress.trial_start or 0), self.learning_rate * rate)
        now = time.monotonic()
        self.progress.step += 1
        self.progress.loss_sum += value
        self.progress.seconds += now - self._clock
        self._step_seconds.append(now - started)
        self._clock = now

    def feed(self, learned: int) -> Feed:
        """The examples of the phase that learns from a view: VALIDATION or FULL."""

        def examples(store: NodeStore, users: np.ndarray) -> Examples:
            found = self._examples(store, users, with_slice=learned == FULL)
            if learned == VALIDATION:
                return found[np.flatnonzero(~found.held_out)]
            weights = found.weights * np.where(found.held_out, _SLICE_WEIGHT, 1)
            return replace(found, weights=weights, views=without_fold(FULL, 0) + found.views)

        store, run_length = self.objective.store, self.settings.run_length or self._histories.run_length
        run_length = run_length if self.settings.loss == "softmax" else 1
        return Feed(store, examples, self.context, self.batch_size, self.epoch, self.config.seed, run_length)

    def _examples(self, store: NodeStore, users: np.ndarray, with_slice: bool) -> Examples:
        # An attribute on event rows tells nothing before a user's first event.
        has_features = bool(self.config.fields("user").keys() - self.config.interactions.user_attributes.keys())
        seen_seconds, recency = self.config.recommend.seen_seconds, self.settings.recency
        return examples_of(store.histories, users, seen_seconds, has_features, recency, with_slice)

    def _step_budget(self) -> float:
        return self.settings.max_steps or math.inf

    def _seconds_left(self, share: float) -> float:
        if self.settings.max_minutes is None:
            return math.inf
        used = self.progress.seconds + time.monotonic() - self._clock
        return self.context.broadcast(self.settings.max_minutes * 60 * share - used)

    def _snapshot_is_due(self) -> bool:
        return self.objective.snapshot.is_due(self.progress.step - (self.progress.final_start or 0))

    def _save_when_due(self) -> None:
        due = time.monotonic() - self._saved >= self.settings.checkpoint_seconds
        # A checkpoint holds no snapshot, so it waits for a step that takes a new one anyway.
        if due and self._snapshot_is_due() and self.checkpoint and self.context.rank == 0:
            parts = {"model": self.model.state_dict(), "best": self.best, "optimizer": self.optimizer.state}
            save_checkpoint(self.checkpoint, self.progress, parts)
            self._saved = time.monotonic()

    def _resume(self) -> None:
        if not (self.checkpoint and self.context.broadcast(self.checkpoint.exists())):
            return
        self.progress, parts = load_checkpoint(self.checkpoint)
        self.model.restore(parts["model"])
        self.optimizer = RowOptimizer(self.model, self.settings)
        self.best = parts["best"]
        for name, tensor in self.optimizer.state.items():
            tensor.copy_(parts["optimizer"][name])
        log.info("Resuming training from the checkpoint at step %d", self.progress.step)


def scaled_for_ranks(settings: Train, ranks: int, examples: int) -> tuple[int, float]:
    """The batch size and the learning rate, for an epoch of that many examples.

    Each rank gets a whole batch, as far as the data allows. Adam's rate rises with the root of the batch, and SGD's
    stays, since its loss may be a sum.
    """
    affordable = examples / (_FEWEST_SCALED_STEPS * settings.batch_size)
    factor = max(1, min(ranks, int(affordable))) if settings.scale_batch else 1
    return settings.batch_size * factor, settings.learning_rate * (factor**0.5 if settings.optimizer == "adam" else 1)


def _copy(weights: Weights) -> Weights:
    return {name: tensor.to("cpu", storage_type(name, tensor), copy=True) for name, tensor in weights.items()}
