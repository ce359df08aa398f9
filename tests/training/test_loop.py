import itertools
import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import intentgc
from intentgc.config import load_config
from intentgc.config.settings import TREND_WIDTH
from intentgc.dataset.views import FULL
from intentgc.errors import IntentGCError
from intentgc.model.folder import ModelFolder
from intentgc.model.trend import NEW_SIGNAL
from intentgc.node_store.reader import ViewReader
from intentgc.storage.paths import StoragePath
from intentgc.training import loop, snapshot, stopping
from intentgc.training.distributed import DistributedContext
from intentgc.training.loop import Trainer, scaled_for_ranks
from intentgc.training.optimizers import RowOptimizer
from intentgc.training.warm_start import warm_start


@pytest.fixture
def trainer(published, tmp_path):
    torch.set_num_threads(1)

    def make(*settings, checkpoint=None, warm_since=None):
        config, model = published.untrained(*settings)
        return Trainer(
            model,
            published.store(tmp_path),
            published.vocabulary(),
            config,
            DistributedContext(),
            checkpoint,
            warm_since,
        )

    return make


@pytest.mark.parametrize(
    "recipe",
    [[], ["recipe=paper", "train.learning_rate=0.03"]],  # the paper's own rate needs millions of steps
    ids=["default", "paper"],
)
def test_both_recipes_learn(trainer, recipe):
    training = trainer(*recipe, "train.epochs=6", "train.patience=6", "model.trend=false")
    before = training.validator.scores()["ndcg@100"]

    progress = training.train().progress

    assert progress.curve[-1]["loss"] < 0.95 * progress.curve[0]["loss"]
    assert progress.best_score > 1.05 * before


def test_training_stops_early_and_only_then_learns_from_the_slice(trainer, monkeypatch):
    training, saw_slice = trainer("train.epochs=40", "train.learning_rate=0.03", "model.trend=false"), []
    step = training._step
    monkeypatch.setattr(
        training,
        "_step",
        lambda o, feed, rate: (
            saw_slice.append(feed.at(len(saw_slice))[1].draw(len(saw_slice))[0].held_out.any()),
            step(o, feed, rate),
        ),
    )

    trained = training.train()

    progress = trained.progress
    assert progress.gained_at < progress.final_start < 20 * training.epoch
    assert progress.figures["validation_ndcg@100"] == max(point["ndcg@100"] for point in progress.curve)
    assert not any(saw_slice[: progress.final_start])
    assert any(saw_slice[progress.final_start :])


@pytest.mark.parametrize("killed_at", [30, 61], ids=["before early stopping", "after it"])
def test_a_resumed_training_equals_an_unbroken_one(trainer, tmp_path, monkeypatch, killed_at):
    checkpoint, settings = StoragePath(str(tmp_path / "checkpoint")), ["train.checkpoint_seconds=0"]
    monkeypatch.setattr(snapshot, "_NODES_OF_A_STEP", 150)  # so that one lasts four steps
    broken, steps = trainer(*settings, checkpoint=checkpoint), itertools.count()
    step = broken._step
    monkeypatch.setattr(broken, "_step", lambda *arguments: step(*arguments) if next(steps) < killed_at else 1 / 0)
    with pytest.raises(ZeroDivisionError):
        broken.train()

    resumed = trainer(*settings, checkpoint=checkpoint)

    assert killed_at - 4 < resumed.progress.step < killed_at
    torch.testing.assert_close(resumed.train().weights, trainer(*settings).train().weights, atol=0, rtol=0)


def test_the_boost_lifts_items_without_events_and_no_others(trainer):
    signals = torch.zeros(2, TREND_WIDTH).index_fill_(1, torch.tensor([3]), 1.0)
    signals[1, -1] = NEW_SIGNAL

    def logits(boost):
        training = trainer(f"model.new_item_boost={boost}", "relations=[]")
        training.validator.calibrate(seed=0)
        trend = training.model.trend
        return trend.of_users(torch.zeros(1, 0), torch.ones(1, 3), temperature=1) @ signals.T * trend.log_scale.exp()

    torch.testing.assert_close(logits(1.5) - logits(0), torch.tensor([[0, 1.5]]))


def test_a_large_log_is_validated_three_times_a_pass(trainer, monkeypatch):
    settings = ["train.final_epochs=null", "train.batch_size=8"]
    whole = trainer(*settings).epoch
    monkeypatch.setattr(stopping, "_LONG_EPOCH", 1)

    progress = trainer(*settings, f"train.max_steps={whole}", "model.trend=false").train().progress

    assert progress.curve[0]["step"] == math.ceil(whole / 3)


def test_the_best_weights_stay_finite_when_a_table_outgrows_16_bits(trainer):
    training = trainer()
    training.model.table("item").embedding.weight.data[0] = 1e6

    training._keep_as_best()

    assert (training.best["tables.shared.embedding.weight"][0].float() == 1e6).all()


def test_a_budget_covers_both_phases(trainer):
    by_steps = trainer("train.max_steps=20", "model.trend=false").train().progress
    by_time = trainer("train.max_minutes=1e-9", "model.trend=false").train().progress

    assert 0 < by_steps.final_start < by_steps.step == 20
    assert (by_time.final_start, by_time.step) == (1, 2)


def test_a_warm_start_lowers_its_rate_as_its_time_runs_out(trainer, monkeypatch):
    rates = []
    monkeypatch.setattr(loop, "time", SimpleNamespace(monotonic=lambda: len(rates)))  # a step takes a second
    training = trainer("train.max_minutes=0.5", "train.final_epochs=100", warm_since=0)
    monkeypatch.setattr(training.optimizer, "step", lambda _, rate: rates.append(rate))

    training.train()

    assert len(rates) == 30
    assert rates[-1] < 0.1 * max(rates)


@pytest.mark.parametrize(
    ("settings", "ranks", "examples", "batch", "rate"),
    [
        ([], 1, 10**6, 1024, 0.006),
        ([], 4, 10**6, 4096, 0.012),
        ([], 4, 70_000, 2048, 0.006 * 2**0.5),
        ([], 4, 10_000, 1024, 0.006),
        (["train.batch_size=512"], 4, 10**6, 512, 0.006),
        (["train.batch_size=512", "train.scale_batch=true"], 4, 10**6, 2048, 0.012),
        (["train.scale_batch=false"], 4, 10**6, 1024, 0.006),
        (["recipe=paper"], 4, 10**6, 200, 1e-4),
    ],
)
def test_each_rank_gets_a_whole_batch_as_far_as_the_data_allows(settings, ranks, examples, batch, rate):
    config = load_config({"interactions": {"user": "u", "item": "i", "time": "t"}}, settings)

    assert scaled_for_ranks(config.train, ranks, examples) == (batch, pytest.approx(rate))


def test_short_histories_get_no_trial_of_attention_and_the_report_says_so(published):
    assert published.run.files.model().load().attention is None
    assert "decay alone: attention is tried from 12 baskets on" in intentgc.report_html(published.config)


def test_the_id_of_a_common_item_is_seldom_dropped(trainer, published):
    objective, is_id = trainer("model.dropout=0.5").objective, published.vocabulary().is_id
    reader, items = ViewReader(objective.store, FULL, objective.config), np.arange(objective.store.sizes["item"])

    def ids_kept(events, random):
        batch = objective.builder.build(reader, None, None, items, np.full(len(items), events), random)
        return is_id[batch.tokens].sum()

    rare, common = (ids_kept(events, np.random.default_rng(0)) / ids_kept(events, None) for events in (1, 5000))
    assert rare == pytest.approx(0.25, abs=0.1)
    assert common > 0.95


def test_a_loss_that_is_not_finite_names_the_setting_to_change(trainer):
    with pytest.raises(IntentGCError, match=r"Lower train\.learning_rate"):
        trainer("train.learning_rate=1e30", "model.score=dot").train()


@pytest.mark.parametrize("optimizer", ["adam", "momentum"])
def test_a_step_updates_the_rows_that_it_used_as_torch_would_update_each_alone(published, optimizer):
    config, model = published.untrained(f"train.optimizer={optimizer}", "train.momentum=0.5")
    ours, table, random = RowOptimizer(model, config.train), model.table("item"), torch.Generator().manual_seed(0)
    weight = table.embedding.weight
    start, twin = weight.detach().clone(), weight.detach().clone().requires_grad_()
    adam = torch.optim.SparseAdam([twin], lr=0.01, betas=(0.0, 0.999))
    velocity, used = torch.zeros_like(start), torch.zeros(len(weight), dtype=torch.bool)

    for step in range(6):
        tokens = torch.randperm(len(weight) // 2, generator=random)[: len(weight) // 5]
        # A row's slopes have one size, so that its shared second moment is that of each of its weights.
        signs = torch.randn(len(tokens), weight.shape[1], generator=random).sign()
        slopes = signs * (1 + torch.rand(len(tokens), 1, generator=random))
        (table(tokens) * slopes).sum().backward()
        ours.step(step, 0.01)
        used[tokens] = True
        if optimizer == "adam":
            twin.grad = torch.sparse_coo_tensor(tokens[None], slopes, twin.shape, check_invariants=True)
            adam.step()
        else:
            velocity[tokens] = 0.5 * velocity[tokens] + slopes
            twin.data[tokens] -= 0.01 * velocity[tokens]

    torch.testing.assert_close(weight, twin)
    assert torch.equal(weight[~used], start[~used])


def test_a_warm_start_carries_weights_by_token(published):
    folder, old = published.run.files.model(), published.vocabulary()
    reordered = type(old)(old.table.take(list(range(len(old)))[::-1]), old.edges)
    config, model = published.untrained()

    assert warm_start(model, config, reordered, ModelFolder(folder.path))

    weights = folder.weights()
    assert torch.equal(model.table("item").embedding.weight, weights["tables.shared.embedding.weight"].flip(0))
    assert torch.equal(model.item_net.dense[0].weight, weights["item_net.dense.0.weight"])
    assert not warm_start(model, published.untrained("model.layers=2")[0], old, folder)
